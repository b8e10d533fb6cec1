//! Many keys' estimates, with a list for each field, so that they can be summed and coded in vector registers.

use super::Estimate;

/// Stands for a bound that a kind cannot give. No count can be so low.
pub(crate) const NO_BOUND: i64 = i64::MIN;

#[derive(Default)]
pub(crate) struct Columns {
    pub estimate: Vec<i64>,
    pub lower: Vec<i64>,
    pub upper: Vec<i64>,
    /// The indices of the degraded estimates, in order.
    pub degraded: Vec<usize>,
}

impl Columns {
    pub fn with_capacity(keys: usize) -> Self {
        let [estimate, lower, upper] = std::array::from_fn(|_| Vec::with_capacity(keys));
        Self { estimate, lower, upper, degraded: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.estimate.len()
    }

    /// Keeps the first `len` estimates, and the columns' capacity.
    pub fn truncate(&mut self, len: usize) {
        [&mut self.estimate, &mut self.lower, &mut self.upper]
            .into_iter()
            .for_each(|column| column.truncate(len));
        self.degraded.truncate(self.degraded.partition_point(|&index| index < len));
    }

    #[inline(always)]
    pub fn push(&mut self, Estimate { estimate, lower, upper, degraded }: Estimate) {
        if degraded {
            self.degraded.push(self.len());
        }
        self.estimate.push(estimate);
        self.lower.push(lower.unwrap_or(NO_BOUND));
        self.upper.push(upper.unwrap_or(NO_BOUND));
    }

    /// Appends the other's estimates at these indices. None of them may be degraded.
    pub fn extend_picking(&mut self, other: &Self, indices: &[u32]) {
        let columns = [&mut self.estimate, &mut self.lower, &mut self.upper];
        for (ours, theirs) in columns.into_iter().zip([&other.estimate, &other.lower, &other.upper]) {
            ours.extend(indices.iter().map(|&index| theirs[index as usize]));
        }
    }

    pub fn append_to(&self, estimates: &mut Vec<Estimate>) {
        let (first, bound) = (estimates.len(), |bound: i64| (bound != NO_BOUND).then_some(bound));
        estimates.extend(self.estimate.iter().zip(&self.lower).zip(&self.upper).map(
            |((&estimate, &lower), &upper)| Estimate {
                estimate,
                lower: bound(lower),
                upper: bound(upper),
                degraded: false,
            },
        ));
        self.degraded.iter().for_each(|index| estimates[first + index].degraded = true);
    }

    pub fn to_vec(&self) -> Vec<Estimate> {
        let mut estimates = Vec::new();
        self.append_to(&mut estimates);
        estimates
    }
}

impl Extend<Estimate> for Columns {
    fn extend<I: IntoIterator<Item = Estimate>>(&mut self, estimates: I) {
        estimates.into_iter().for_each(|estimate| self.push(estimate));
    }
}

impl FromIterator<Estimate> for Columns {
    fn from_iter<I: IntoIterator<Item = Estimate>>(estimates: I) -> Self {
        let mut columns = Self::default();
        columns.extend(estimates);
        columns
    }
}
