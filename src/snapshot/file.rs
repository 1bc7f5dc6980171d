//! Replacing a snapshot file so that a crash at any point leaves a whole one.

use super::frames::Reader;
use super::{failed, save};
use crate::decide::CompiledPolicy;
use crate::error::Error;
use std::ffi::OsString;
use std::fs::{self, DirEntry, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// `None` if there is no such file.
pub(super) fn open(path: &Path) -> Result<Option<BufReader<File>>, Error> {
    match File::open(path) {
        Ok(file) => Ok(Some(BufReader::new(file))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failed("open", &error).in_file(path)),
    }
}

/// A file that this release cannot read may be all that is left of someone's quotas.
fn check_replaceable(path: &Path) -> Result<(), Error> {
    open(path)?.map_or(Ok(()), |mut file| Reader::new(&mut file)?.verify())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A name that no other save has, even in a process with the same id, as containers have.
fn draft_of(path: &Path) -> PathBuf {
    let mut draft = OsString::from(path);
    draft.push(format!(".{}.draft", RandomState::new().hash_one(SystemTime::now())));
    draft.into()
}

/// A draft that has not been written to for this long is of no save that still runs.
const ABANDONED: Duration = Duration::from_secs(600);

/// Removes the drafts of processes that were killed while they saved. It is only tidiness.
fn remove_drafts(path: &Path) {
    let Some(name) = path.file_name().and_then(|name| name.to_str()) else { return };
    let number_in = |other: &str| {
        other.strip_prefix(name)?.strip_prefix('.')?.strip_suffix(".draft")?.parse::<u64>().ok()
    };
    let age_of = |entry: &DirEntry| entry.metadata().ok()?.modified().ok()?.elapsed().ok();
    for entry in fs::read_dir(folder_of(path)).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(number_in).is_some()
            && age_of(&entry) > Some(ABANDONED)
        {
            drop(fs::remove_file(entry.path()));
        }
    }
}

/// Keeps this process's saves in order, so that an older one never replaces a newer.
static SAVING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

/// `compiled` is asked only once it is this save's turn.
pub(super) fn save<Held: std::ops::Deref<Target = CompiledPolicy>>(
    compiled: impl FnOnce() -> Held,
    path: &Path,
) -> Result<(), Error> {
    let _saving = SAVING.lock();
    remove_drafts(path);
    let draft = draft_of(path);
    let saved = check_replaceable(path).and_then(|()| replace(&compiled(), &draft, path));
    if saved.is_err() {
        drop(fs::remove_file(&draft));
    }
    saved.map_err(|error| error.in_file(path))
}

fn replace(compiled: &CompiledPolicy, draft: &Path, path: &Path) -> Result<(), Error> {
    let unwritten = |error: io::Error| failed("write", &error);
    // A new file has this mode from the start, and is no link that someone left in its place.
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = options.write(true).create_new(true).open(draft).map_err(unwritten)?;
    save::save(compiled, &mut BufWriter::new(&file))?;
    file.sync_all().map_err(unwritten)?;
    drop(file);
    fs::rename(draft, path).map_err(unwritten)?;
    // Elsewhere a folder cannot be opened, and the rename is as durable as it can be made.
    #[cfg(unix)]
    File::open(folder_of(path)).and_then(|folder| folder.sync_all()).map_err(unwritten)?;
    Ok(())
}
