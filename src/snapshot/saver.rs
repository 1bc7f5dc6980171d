//! Saving in the background.

use super::failed;
use crate::error::Error;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

type Thread = JoinHandle<Result<(), Error>>;

/// A thread that saves to a file periodically, and once more when this is stopped or dropped.
///
/// A crash loses what was charged since the last save that completed began.
#[must_use = "it saves once more and stops when it is dropped"]
pub struct Saver {
    /// The message says whether someone waits for the last save's result.
    running: Option<(mpsc::Sender<bool>, Thread)>,
    path: PathBuf,
}

impl Saver {
    pub(super) fn start(
        path: &Path,
        every: Duration,
        save: impl Fn(&Path) -> Result<(), Error> + Send + 'static,
        mut on_error: impl FnMut(Error) + Send + 'static,
    ) -> Result<Self, Error> {
        if every < Duration::from_millis(1) {
            return Err(Error::setting(format!(
                "a saver's period is {every:?}; it must be at least 1 ms"
            )));
        }
        // The process may change its folder later.
        let path =
            std::path::absolute(path).map_err(|error| failed("write", &error).in_file(path))?;
        // A bad path or a bad file is found now, rather than one period into serving.
        save(&path)?;
        let ((stop, stopped), target) = (mpsc::channel(), path.clone());
        let run = move || {
            loop {
                let order = stopped.recv_timeout(every);
                match save(&target) {
                    saved if order == Ok(true) => return saved,
                    saved => saved.unwrap_or_else(&mut on_error),
                }
                if order != Err(RecvTimeoutError::Timeout) {
                    return Ok(());
                }
            }
        };
        let thread = thread::Builder::new().name("ratewell-saver".into()).spawn(run);
        Ok(Self { running: Some((stop, thread.map_err(|error| failed("write", &error))?)), path })
    }

    /// Saves once more, and ends the thread.
    ///
    /// # Errors
    ///
    /// If that save fails. Dropping the saver gives the error to its callback instead.
    pub fn stop(mut self) -> Result<(), Error> {
        self.end(true)
    }

    fn end(&mut self, wants_result: bool) -> Result<(), Error> {
        let Some((stop, thread)) = self.running.take() else { return Ok(()) };
        let ended = stop.send(wants_result).ok().and(thread.join().ok());
        ended.unwrap_or_else(|| {
            Err(failed("write", &std::io::Error::other("the saver's callback panicked"))
                .in_file(&self.path))
        })
    }
}

impl Drop for Saver {
    fn drop(&mut self) {
        // The thread reports to the callback.
        drop(self.end(false));
    }
}

impl fmt::Debug for Saver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Saver").field("path", &self.path).finish_non_exhaustive()
    }
}
