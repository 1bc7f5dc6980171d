//! Reads a limit's `kind`, and answers the names that other libraries have for one.

use super::node::Node;
use crate::error::{Error, ErrorKind};
use crate::limit::Kind;

const KINDS: [Kind; 9] = [
    Kind::Gcra,
    Kind::SlidingLog,
    Kind::SlidingCounter,
    Kind::Fixed,
    Kind::Calendar,
    Kind::Interval,
    Kind::Concurrency,
    Kind::Stock,
    Kind::Size,
];

pub(super) fn read(node: Node<'_>) -> Result<Kind, Error> {
    let word = node.word()?;
    if let Some(advice) = advice(word) {
        let message = format!("unknown kind `{word}`; {advice}");
        return Err(node.blame(Error::new(ErrorKind::UnknownName, message)));
    }
    node.keyword("kind", &KINDS.map(|kind| (kind.keyword(), kind)))
}

fn advice(word: &str) -> Option<&'static str> {
    Some(match &*word.to_ascii_lowercase().replace(['-', '_', ' '], "") {
        "tokenbucket" | "leakybucket" | "bucket" | "rate" => {
            "write `gcra`, which works as a token bucket or leaky bucket does: \
             `max` per `window` is its rate, and `burst` its size"
        }
        "slidingwindow" | "sliding" | "rollingwindow" | "rolling" | "movingwindow" => {
            "choose `sliding-log`, which is exact and remembers each request, \
             or `sliding-counter`, which estimates from two counts"
        }
        "slidingwindowlog" => "did you mean `sliding-log`?",
        "slidingwindowcounter" => "did you mean `sliding-counter`?",
        "fixedwindow" => "did you mean `fixed`?",
        "quota" | "daily" | "weekly" | "monthly" | "yearly" => {
            "write `calendar`, with a `period` of `day`, `week`, `month` or `year`"
        }
        "semaphore" | "inflight" => "did you mean `concurrency`?",
        _ => return None,
    })
}
