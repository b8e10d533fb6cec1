//! The n-gram model's first weights and gradients.

use ndarray::{Array2, Axis};
use rand::rngs::StdRng;

use super::{Example, Network, Recipe, Task, uniform};
use crate::oracle::ngram::{EMBEDDING, Layers, Ngram};
use crate::oracle::{NGRAMS, WHOLE_KEY_NGRAMS, ngrams};

fn ngrams_of(&Example { key, disguise }: &Example<'_>) -> [u32; NGRAMS] {
    let mut own = ngrams(key);
    if let Some(disguise) = disguise {
        own[..WHOLE_KEY_NGRAMS].copy_from_slice(&ngrams(&disguise.to_le_bytes())[..WHOLE_KEY_NGRAMS]);
    }
    own
}

impl Network for Ngram {
    const LEARNING_RATE: f32 = 0.01;
    const DISGUISE_EVERY: Option<usize> = Some(10);

    fn new(recipe: &Recipe, distinct_keys: usize, rng: &mut StdRng) -> Self {
        let rows = recipe.rows.unwrap_or((distinct_keys / 2).next_power_of_two().clamp(1 << 12, 1 << 18));
        let (inputs, units) = (NGRAMS * EMBEDDING, recipe.hidden.unwrap_or(32));
        Self {
            embedding: uniform((rows, EMBEDDING), 0.01, rng),
            hidden: uniform((inputs, units), (3.0 / inputs as f32).sqrt(), rng),
            hidden_bias: Array2::zeros((1, units)),
            output: uniform((units, 1), (3.0 / units as f32).sqrt(), rng),
            output_bias: Array2::zeros((1, 1)),
        }
    }

    fn weights(&mut self) -> Vec<&mut Array2<f32>> {
        vec![
            &mut self.embedding,
            &mut self.hidden,
            &mut self.hidden_bias,
            &mut self.output,
            &mut self.output_bias,
        ]
    }

    fn gradients(
        &self,
        examples: &[Example<'_>],
        slopes: impl FnOnce(&[f32]) -> Vec<f32>,
    ) -> Vec<Array2<f32>> {
        let ngrams: Vec<_> = examples.iter().map(ngrams_of).collect();
        let Layers { embedded, hidden, scores } = self.forward(&ngrams);
        let at_scores = ndarray::Array1::from(slopes(&scores)).insert_axis(Axis(1));
        let at_hidden = at_scores.dot(&self.output.t()) * hidden.mapv(|unit| f32::from(unit > 0.0));
        let at_embedded: Vec<f32> = at_hidden.dot(&self.hidden.t()).into_iter().collect();

        let mut at_embedding = vec![[0.0; EMBEDDING]; self.embedding.nrows()];
        for (&ngram, slopes) in ngrams.as_flattened().iter().zip(at_embedded.as_chunks::<EMBEDDING>().0) {
            let row = &mut at_embedding[ngram as usize % self.embedding.nrows()];
            row.iter_mut().zip(slopes).for_each(|(sum, slope)| *sum += slope);
        }
        let summed = |slopes: &Array2<f32>| slopes.sum_axis(Axis(0)).insert_axis(Axis(0));
        let (hidden_bias, output_bias) = (summed(&at_hidden), summed(&at_scores));
        vec![
            at_embedding.into(),
            embedded.t().dot(&at_hidden),
            hidden_bias,
            hidden.t().dot(&at_scores),
            output_bias,
        ]
    }

    fn into_file(mut self, task: Task) -> Vec<u8> {
        self.quantise();
        self.to_file(task)
    }
}
