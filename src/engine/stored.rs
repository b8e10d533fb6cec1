//! How public types are stored. They do not derive serde's traits themselves, which would make those part of the API.

use serde::{Deserialize, Serialize};

use crate::resource;

#[derive(Serialize, Deserialize)]
#[serde(remote = "resource::Durability")]
pub enum Durability {
    Sync,
    Async,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "resource::Role")]
pub enum Role {
    Read,
    Write,
    TenantAdmin,
    ServerAdmin,
}

/// A list in the order of `Quota::ALL`, so that a quota can be added at its end without a new format.
pub mod quotas {
    use serde::de::Error as _;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::resource::{Quota, Quotas};

    pub fn serialize<S: Serializer>(quotas: &Quotas, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(Quota::ALL.iter().map(|&quota| quotas.get(quota)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Quotas, D::Error> {
        let limits = Vec::<Option<u64>>::deserialize(deserializer)?;
        // To pass over a limit would be to lift it.
        if limits.iter().skip(Quota::ALL.len()).any(Option::is_some) {
            return Err(D::Error::custom("a quota of a newer version is set"));
        }
        Ok(Quota::ALL
            .iter()
            .zip(limits)
            .fold(Quotas::default(), |all, (&quota, limit)| all.with(quota, limit)))
    }
}

#[cfg(test)]
mod tests {
    use crate::resource::{Quota, Quotas};

    #[test]
    fn quotas_are_read_from_shorter_and_longer_lists_but_no_limit_is_dropped() {
        let read = |limits: &[Option<u64>]| {
            let bytes = postcard::to_stdvec(limits).unwrap();
            super::quotas::deserialize(&mut postcard::Deserializer::from_bytes(&bytes)).ok()
        };
        let mut limits = vec![None, Some(3)];
        let expected = Some(Quotas::default().with(Quota::Sketches, 3));
        assert_eq!(read(&limits), expected);
        limits.resize(Quota::ALL.len() + 1, None);
        assert_eq!(read(&limits), expected);
        limits.push(Some(1));
        assert_eq!(read(&limits), None);
    }
}
