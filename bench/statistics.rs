//! Summaries of samples.

/// The least sample that at least this share of them do not exceed.
pub fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() as f64 * share).ceil() as usize).max(1) - 1]
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    quantile(samples, 0.5)
}

/// Half the range, as a share of the median.
pub fn spread(samples: impl IntoIterator<Item = f64> + Clone) -> f64 {
    (quantile(samples.clone(), 1.0) - quantile(samples.clone(), 0.0)) / 2.0 / median(samples)
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}
