//! Reads a policy file into a builder, whose validation does the rest.

mod amount;
mod decimal;
pub(super) mod duration;
mod http;
mod kind;
mod limits;
mod node;
mod text;

use super::builder::PolicyBuilder;
use super::route::Route;
use super::terms::Policy;
use super::{assemble, capacity};
use crate::error::{Error, ErrorKind};
use crate::name::owned;
use node::{Document, Node};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;

impl Policy {
    /// Reads a policy file: TOML of at most 4 MiB, in UTF-8 or UTF-16.
    ///
    /// # Errors
    ///
    /// A file that cannot be read, or the first mistake in it, with the file, the line, the cause
    /// and the nearest valid name.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(capacity::FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::new(ErrorKind::Io, format!("cannot read the policy: {error}")))
            .and_then(|_| Self::from_bytes(&bytes))
            .map_err(|error| error.in_file(path))
    }

    /// Reads the contents of a policy file. For a string, use [`parse`](str::parse).
    ///
    /// # Errors
    ///
    /// The first mistake, as for [`from_path`](Self::from_path).
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let text = text::decode(bytes)?;
        let document = Document::parse(&text)?;
        let root = document.root();
        assemble::policy(&draft(root)?).map_err(|fault| root.locate(fault))
    }
}

/// Reads the text of a policy file.
///
/// ```
/// let policy: ratewell::Policy = r#"
///     [limits.minute]
///     kind = "gcra"
///     max = "10k"
///     window = "1 minute"
/// "#.parse()?;
/// # Ok::<(), ratewell::Error>(())
/// ```
impl FromStr for Policy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::from_bytes(text.as_bytes())
    }
}

fn draft(root: Node<'_>) -> Result<PolicyBuilder, Error> {
    let keys =
        ["plans", "plans_by", "secret", "limits", "buckets", "routes", "ignore_path_case", "http"];
    let [plans, plans_by, secret, limits, buckets, routes, ignore_path_case, http] =
        root.fields(keys)?;
    let mut draft = PolicyBuilder {
        plans: plans.map(Node::words).transpose()?.map(owned),
        plans_by: plans_by.map(Node::word).transpose()?.map(str::to_owned),
        secret: owned(secret.map(Node::words).transpose()?.unwrap_or_default()),
        buckets: buckets.map(read_buckets).transpose()?,
        routes: routes.map_or(Ok(Vec::new()), read_routes)?,
        ignore_path_case: ignore_path_case.map_or(Ok(false), Node::boolean)?,
        http: http.map(http::read).transpose()?.unwrap_or_default(),
        limits: Vec::new(),
    };
    if let Some(limits) = limits {
        let plan_index = assemble::plans(draft.plans.as_deref());
        let plan_index = plan_index.map_err(|fault| plans.unwrap_or(root).locate(fault))?;
        draft.limits = limits::read(limits, &plan_index)?;
    }
    // A file caught half written must not replace a policy with one that admits everything.
    if draft.limits.is_empty() && draft.buckets.is_none() {
        return Err(root.refuse(
            "the policy has no limits; to admit everything, write `buckets = { default = [] }`",
        ));
    }
    Ok(draft)
}

fn read_buckets(table: Node<'_>) -> Result<Vec<(String, Vec<String>)>, Error> {
    table.entries()?.map(|bucket| Ok((bucket.key().to_owned(), owned(bucket.words()?)))).collect()
}

fn read_routes(list: Node<'_>) -> Result<Vec<Route>, Error> {
    list.tables()?.map(read_route).collect()
}

fn read_route(table: Node<'_>) -> Result<Route, Error> {
    let [patterns, bucket, costs, subjects] =
        table.fields(["match", "bucket", "cost", "subjects"])?;
    let patterns = table.needs("match", patterns)?.words()?;
    let mut route = Route::new(patterns, table.needs("bucket", bucket)?.word()?);
    for cost in costs.map(Node::distinct_entries).transpose()?.unwrap_or_default() {
        route = route.cost(cost.key(), amount::finite(cost, cost.key())?);
    }
    for subject in subjects.map(Node::distinct_entries).transpose()?.unwrap_or_default() {
        route = route.subject(subject.key(), subject.word()?);
    }
    Ok(route)
}
