use crate::{SECOND, VERSION_1, clock_at};
use ratewell::{ErrorKind, Limit, Limiter, Options};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::{env, fs};

fn opened(path: &Path) -> Limiter {
    Limiter::restore_file(
        [Limit::monthly(Limit::UNLIMITED)],
        Options::new().clock(clock_at(0)),
        path,
    )
    .unwrap()
    .0
}

#[test]
fn a_saver_saves_periodically_and_when_dropped_for_its_owner_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let limiter = opened(&path);
    let saver = limiter.saver(&path, SECOND / 500, |error| panic!("{error}")).unwrap();
    drop(limiter.check("a"));
    while opened(&path).usage("a")[0].used() == 0 {
        std::thread::yield_now();
    }
    saver.stop().unwrap();

    let saver = limiter.saver(&path, 3_600 * SECOND, |error| panic!("{error}")).unwrap();
    drop(limiter.check("a"));
    drop(saver);
    assert_eq!(opened(&path).usage("a")[0].used(), 2);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::PermissionsExt::mode(&fs::metadata(&path).unwrap().permissions())
            & 0o777,
        0o600
    );
}

#[test]
fn a_bad_file_is_reported_and_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let (limiter, (report, reports)) = (opened(&path), mpsc::channel());
    let newer = [&VERSION_1[..8], &[2], &VERSION_1[9..]].concat();
    for bad in [&VERSION_1[..VERSION_1.len() - 1], &newer, b""] {
        let report = report.clone();
        let saver =
            limiter.saver(&path, 3_600 * SECOND, move |error| report.send(error).unwrap()).unwrap();
        fs::write(&path, bad).unwrap();
        drop(saver);
        let restoring = Limiter::restore_file([], Options::new(), &path).unwrap_err();
        for error in [
            reports.try_recv().unwrap(),
            limiter.saver(&path, SECOND, drop).unwrap_err(),
            restoring,
        ] {
            assert_eq!((error.kind(), error.path()), (ErrorKind::Snapshot, Some(&*path)));
        }
        assert_eq!(fs::read(&path).unwrap(), bad);
        fs::remove_file(&path).unwrap();
    }
    assert_eq!(
        limiter.save_file(folder.path().join("missing/state")).unwrap_err().kind(),
        ErrorKind::Io
    );
}

/// Charges every key once between saves, for ever, and prints a line after each save.
fn save_until_killed(path: &Path) -> ! {
    let limiter = opened(path);
    loop {
        (0..KEYS).for_each(|key| drop(limiter.check(key)));
        println!("saving");
        limiter.save_file(path).unwrap();
    }
}

const KEYS: usize = 5_000;

#[test]
fn the_last_good_file_opens_whenever_the_process_is_killed() {
    const PATH: &str = "RATEWELL_TEST_SAVE_UNTIL_KILLED";
    if let Some(path) = env::var_os(PATH) {
        save_until_killed(path.as_ref());
    }
    let folder = tempfile::tempdir().unwrap();
    let (path, mut last) = (folder.path().join("state"), 0);
    for round in 0..25 {
        let mut child = Command::new(env::current_exe().unwrap());
        child
            .args(["the_last_good_file_opens", "--nocapture"])
            .env(PATH, &path)
            .stdout(Stdio::piped());
        let mut child = child.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.by_ref().filter(|line| line.ends_with("saving")).take(2).count(), 2);
        std::thread::sleep(round * SECOND / 2_000);
        child.kill().unwrap();
        child.wait().unwrap();

        let used: Vec<u64> = opened(&path).keys().map(|(_, usage)| usage[0].used()).collect();
        assert!(used.len() == KEYS && used.iter().all(|&count| count == used[0] && count > last));
        last = used[0];
    }
    for file in fs::read_dir(folder.path()).unwrap() {
        let an_hour_ago = std::time::SystemTime::now() - 3_600 * SECOND;
        fs::File::open(file.unwrap().path()).unwrap().set_modified(an_hour_ago).unwrap();
    }
    opened(&path).saver(&path, SECOND, drop).unwrap().stop().unwrap();
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1, "drafts are cleared away");
}

/// Two containers that share a volume may both be process 1.
#[test]
fn a_save_leaves_the_draft_of_another_process_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let theirs = folder.path().join(format!("state.{}.draft", std::process::id()));
    fs::write(&theirs, "half written").unwrap();
    opened(&path).saver(&path, SECOND, drop).unwrap().stop().unwrap();
    assert_eq!(fs::read_to_string(&theirs).unwrap(), "half written");
    assert_eq!(opened(&path).keys().count(), 0);
}
