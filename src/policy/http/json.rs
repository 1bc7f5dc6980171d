//! JSON values that keep the order of their keys.

/// The body of a [`Denial`](super::Denial), or a value within it. Strings are templates, and
/// convert with `into`, as numbers and booleans do.
#[derive(Clone, Debug, PartialEq)]
pub struct Json(pub(super) Tree<String>);

/// A JSON value whose strings are `S`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Tree<S> {
    Bool(bool),
    Integer(i64),
    /// Finite, once checked.
    Float(f64),
    String(S),
    Array(Vec<Self>),
    /// Keys are plain text, and distinct once checked.
    Object(Vec<(String, Self)>),
}

impl Json {
    /// An object with these fields, in this order.
    pub fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self(Tree::Object(fields.into_iter().map(|(key, value)| (key.into(), value.0)).collect()))
    }

    /// An array of these items.
    pub fn array(items: impl IntoIterator<Item = Self>) -> Self {
        Self(Tree::Array(items.into_iter().map(|item| item.0).collect()))
    }
}

impl From<&str> for Json {
    fn from(template: &str) -> Self {
        Self(Tree::String(template.to_owned()))
    }
}

impl From<String> for Json {
    fn from(template: String) -> Self {
        Self(Tree::String(template))
    }
}

impl From<bool> for Json {
    fn from(value: bool) -> Self {
        Self(Tree::Bool(value))
    }
}

impl From<i64> for Json {
    fn from(value: i64) -> Self {
        Self(Tree::Integer(value))
    }
}

impl From<f64> for Json {
    fn from(value: f64) -> Self {
        Self(Tree::Float(value))
    }
}
