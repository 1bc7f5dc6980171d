//! A parsed file, whose values know their line.

use super::text::{line_of, mistake};
use crate::error::Error;
use crate::name::{excerpt, unknown};
use crate::policy::fault::Fault;
use std::collections::HashSet;
use toml::de::{DeTable, DeValue};

pub(super) struct Document<'a> {
    text: &'a str,
    root: DeValue<'a>,
}

/// A value, the key that it stands under, and its place in the text.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    text: &'a str,
    /// `None` for the root, which is on no one line.
    offset: Option<usize>,
    key: &'a str,
    value: &'a DeValue<'a>,
}

impl<'a> Document<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Error> {
        let (root, errors) = DeTable::parse_recoverable(text);
        let document = Self { text, root: DeValue::Table(root.into_inner()) };
        let start = |error: &toml::de::Error| error.span().map(|span| span.start);
        let Some(error) = errors.iter().min_by_key(|error| start(error).unwrap_or(usize::MAX))
        else {
            return Ok(document);
        };
        let message = format!("not valid TOML: {}", error.message());
        let Some(line) = start(error).map(|offset| line_of(text, offset)) else {
            return Err(mistake(message));
        };
        let quote = visible(excerpt(text.lines().nth(line - 1).unwrap_or_default().trim_ascii()));
        let quote = if quote.is_empty() { quote } else { format!(", in `{quote}`") };
        Err(mistake(message + &quote).at_line(line))
    }

    pub(super) fn root(&self) -> Node<'_> {
        Node { text: self.text, offset: None, key: "", value: &self.root }
    }
}

/// Spells out what cannot be seen, such as a no-break space pasted from a web page.
fn visible(text: &str) -> String {
    let spell = |c: char| match c {
        ' '..='~' | '\t' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(spell).collect()
}

// Dotted keys inside inline tables nest thousands deep, which a recursive drop has no stack for.
impl Drop for Document<'_> {
    fn drop(&mut self) {
        let mut pending = vec![std::mem::replace(&mut self.root, DeValue::Boolean(false))];
        while let Some(value) = pending.pop() {
            match value {
                DeValue::Table(table) => {
                    pending.extend(table.into_iter().map(|(_, value)| value.into_inner()));
                }
                DeValue::Array(items) => {
                    pending.extend(items.into_iter().map(|item| item.into_inner()))
                }
                _ => {}
            }
        }
    }
}

/// Errors.
impl Node<'_> {
    /// Gives `error` this node's line.
    pub(super) fn blame(self, error: Error) -> Error {
        match self.offset {
            Some(offset) => error.at_line(line_of(self.text, offset)),
            None => error,
        }
    }

    pub(super) fn refuse(self, message: impl Into<String>) -> Error {
        self.blame(mistake(message))
    }

    /// The error for a value that is not what its key takes.
    pub(super) fn expected(self, wanted: &str) -> Error {
        let found = match self.value {
            DeValue::String(text) => format!("{:?}", excerpt(text)),
            DeValue::Integer(number) => excerpt(&number.to_string()).to_owned(),
            DeValue::Float(number) => excerpt(number.as_str()).to_owned(),
            DeValue::Boolean(value) => value.to_string(),
            DeValue::Datetime(_) => "a date or time".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        self.refuse(format!("`{}` must be {wanted}, not {found}", excerpt(self.key).escape_debug()))
    }

    /// Gives a fault the line of its place below this node, or of as much of it as was written.
    pub(super) fn locate(self, fault: Fault) -> Error {
        let mut node = self;
        for step in fault.place.iter().rev() {
            let child = match node.entries() {
                Ok(entries) => entries
                    .filter(|entry| entry.key.eq_ignore_ascii_case(step))
                    .max_by_key(|entry| entry.key == step),
                Err(_) => step.parse().ok().and_then(|position| node.items().nth(position)),
            };
            let Some(child) = child else { break };
            node = child;
        }
        node.blame(fault.error)
    }

    /// A field that this table cannot do without.
    pub(super) fn needs<T>(self, key: &str, field: Option<T>) -> Result<T, Error> {
        field.ok_or_else(|| self.refuse(format!("`{}` needs `{key}` here", self.key)))
    }
}

/// Tables and lists.
impl<'a> Node<'a> {
    pub(super) fn key(self) -> &'a str {
        self.key
    }

    pub(super) fn value(self) -> &'a DeValue<'a> {
        self.value
    }

    /// The entries of a table, in file order.
    pub(super) fn entries(self) -> Result<impl Iterator<Item = Self>, Error> {
        let table = self.value.as_table().ok_or_else(|| self.expected("a table"))?;
        Ok(table.iter().map(move |(key, value)| Self {
            offset: Some(key.span().start),
            key: key.get_ref(),
            value: value.get_ref(),
            ..self
        }))
    }

    /// The entries of a table whose keys ignore letter case.
    pub(super) fn distinct_entries(self) -> Result<Vec<Self>, Error> {
        let mut seen = HashSet::new();
        let distinct = |entry: Self| {
            if seen.insert(entry.key.to_ascii_lowercase()) {
                return Ok(entry);
            }
            let key = excerpt(entry.key).escape_debug();
            Err(entry
                .refuse(format!("`{key}` is given twice; letter case does not tell keys apart")))
        };
        self.entries()?.map(distinct).collect()
    }

    /// The value of each of `keys`, in a table that may have no other.
    pub(super) fn fields<const N: usize>(
        self,
        keys: [&str; N],
    ) -> Result<[Option<Self>; N], Error> {
        let mut fields = [None; N];
        for entry in self.distinct_entries()? {
            fields[entry.among("key", entry.key, &keys)?] = Some(entry);
        }
        Ok(fields)
    }

    /// The items of a list. Any other value counts as a list of itself.
    pub(super) fn items(self) -> impl Iterator<Item = Self> {
        let list = self.value.as_array();
        let items = list.into_iter().flatten().map(move |item| Self {
            offset: Some(item.span().start),
            value: item.get_ref(),
            ..self
        });
        items.chain(list.is_none().then_some(self))
    }

    /// The items of a list of tables.
    pub(super) fn tables(self) -> Result<impl Iterator<Item = Self>, Error> {
        if !self.value.is_array() {
            return Err(self.expected("a list of tables, each headed in `[[double brackets]]`"));
        }
        Ok(self.items())
    }
}

/// Single values.
impl<'a> Node<'a> {
    pub(super) fn string(self) -> Result<&'a str, Error> {
        self.value.as_str().ok_or_else(|| self.expected("a string"))
    }

    /// A name, a keyword or a pattern: a string in which outer spaces mean nothing.
    pub(super) fn word(self) -> Result<&'a str, Error> {
        self.string().map(str::trim)
    }

    pub(super) fn words(self) -> Result<Vec<&'a str>, Error> {
        self.items().map(Self::word).collect()
    }

    /// The choice that this keyword stands for. `what` says what it chooses.
    pub(super) fn keyword<T: Copy>(self, what: &str, choices: &[(&str, T)]) -> Result<T, Error> {
        let keywords: Vec<&str> = choices.iter().map(|&(keyword, _)| keyword).collect();
        Ok(choices[self.among(what, self.word()?, &keywords)?].1)
    }

    pub(super) fn boolean(self) -> Result<bool, Error> {
        let quoted = || self.word().ok()?.to_ascii_lowercase().parse().ok();
        self.value.as_bool().or_else(quoted).ok_or_else(|| self.expected("true or false"))
    }

    fn among(self, what: &str, word: &str, known: &[&str]) -> Result<usize, Error> {
        let position = known.iter().position(|known| known.eq_ignore_ascii_case(word));
        position.ok_or_else(|| self.blame(unknown(what, word, known.iter().copied())))
    }
}
