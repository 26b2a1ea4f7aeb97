//! The results of one case over all rounds, and how they are printed.

/// The cases take turns, as a shared machine is slow for seconds on end.
pub fn take_turns<C: Copy, T, const N: usize>(cases: [C; N], run: impl Fn(C) -> T) -> [Vec<T>; N] {
    let rounds = std::env::var("ROUNDS").map_or(11, |count| count.parse().expect("a count"));
    let mut results = [(); N].map(|()| Vec::new());
    for _ in 0..rounds {
        results.iter_mut().zip(cases).for_each(|(results, case)| results.push(run(case)));
    }
    results
}

/// One figure from each round.
#[derive(Clone)]
pub struct Sample(pub Vec<f64>);

impl Sample {
    pub fn of<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> Self {
        Self(rounds.iter().map(figure).collect())
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Round by round, so that what slowed both cancels.
    pub fn minus(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own - other).collect())
    }

    /// The median of the rounds' ratios. A ratio of medians could set one subject's slow rounds
    /// against another's fast ones.
    pub fn over(&self, other: &Self) -> f64 {
        // It is inverted, as `other` may be a difference near zero.
        1.0 / Self(self.0.iter().zip(&other.0).map(|(own, other)| other / own).collect()).median()
    }

    /// The median time, and half the distance between the quartiles.
    pub fn time(&self) -> String {
        let (median, spread) = (self.median(), (self.quantile(0.75) - self.quantile(0.25)) / 2.0);
        let (scale, unit) = match median.abs() {
            ..1e3 => (1.0, "ns"),
            ..1e6 => (1e3, "µs"),
            _ => (1e6, "ms"),
        };
        let digits = usize::from(median.abs() / scale < 100.0);
        format!("{:.digits$} ± {:.digits$} {unit}", median / scale, spread / scale)
    }
}

pub fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn against(ratio: f64, target: f64) -> String {
    format!("{target}x, {}", if ratio >= target { "met" } else { "**missed**" })
}
