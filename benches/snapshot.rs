//! Saving and restoring keys of 32 bytes with three limits each, through a file.
//!
//! `cargo bench --bench snapshot`. Each figure is the median of three.

use ratewell::{Limit, Limiter, Options};
use std::time::{Duration, Instant};

fn median<T>(mut run: impl FnMut() -> T) -> f64 {
    let mut seconds = [(); 3].map(|()| {
        let start = Instant::now();
        let _kept = run();
        start.elapsed().as_secs_f64()
    });
    seconds.sort_by(f64::total_cmp);
    seconds[1]
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let limits =
        [Limit::gcra(10, Duration::from_secs(86_400)), Limit::daily(1_000), Limit::monthly(30_000)];
    let folder = tempfile::tempdir()?;
    println!("| keys | save | restore | file |\n|--:|--:|--:|--:|");
    for keys in [1_000_000, 10_000_000] {
        let (limiter, path) = (Limiter::new(limits.clone())?, folder.path().join(keys.to_string()));
        (0..keys).try_for_each(|key| limiter.check(format!("sk_live_{key:024}")).map(drop))?;
        let save = median(|| limiter.save_file(&path).unwrap());
        let restore = median(|| {
            let (limiter, restored) =
                Limiter::restore_file(limits.clone(), Options::new(), &path).unwrap();
            assert_eq!(restored.keys(), keys);
            limiter
        });
        println!(
            "| {}M | {save:.2} s | {restore:.2} s | {} MB |",
            keys / 1_000_000,
            path.metadata()?.len() / 1_000_000
        );
    }
    Ok(())
}
