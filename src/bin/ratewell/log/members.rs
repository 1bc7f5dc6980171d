//! The members of a JSON object, as far as its line goes.
//!
//! A `serde_json::Value` would copy every string, and give nothing for a line that is cut short.

use serde_core::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use std::borrow::Cow;
use std::fmt;

pub(super) enum Value<'a> {
    Text(Cow<'a, str>),
    Integer(i128),
    Float(f64),
    Object,
}

/// A list stands for its last item, as a header that was sent twice does.
pub(super) struct Members<'a>(Vec<Member<'a>>);

struct Member<'a> {
    /// The place of the object that it is in, unless that is the outermost.
    parent: Option<usize>,
    name: Cow<'a, str>,
    value: Option<Value<'a>>,
}

impl<'a> Members<'a> {
    pub(super) fn parse(line: &'a str) -> Self {
        let mut members = Vec::with_capacity(48);
        let reader = Reader { members: &mut members, place: None };
        // What was read before a mistake is kept, and the caller sees whether it is enough.
        let _ = reader.deserialize(&mut serde_json::Deserializer::from_str(line));
        Self(members)
    }

    /// The value at a path of names, in any letter case.
    pub(super) fn find<'p>(&self, path: impl IntoIterator<Item = &'p str>) -> Option<&Value<'a>> {
        let place = path.into_iter().try_fold(None, |parent, name| {
            let is_it = |it: &Member<'_>| it.parent == parent && it.name.eq_ignore_ascii_case(name);
            self.0.iter().position(is_it).map(Some)
        })?;
        self.0[place?].value.as_ref()
    }
}

impl Value<'_> {
    pub(super) fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(super) fn to_text(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Text(text) => Some(Cow::Borrowed(text)),
            Self::Integer(number) => Some(number.to_string().into()),
            Self::Float(number) => Some(number.to_string().into()),
            Self::Object => None,
        }
    }
}

/// Reads one value, and adds the members of an object to the list as those of `place`.
struct Reader<'m, 'a> {
    members: &'m mut Vec<Member<'a>>,
    place: Option<usize>,
}

impl<'a> Reader<'_, 'a> {
    fn at(&mut self, place: Option<usize>) -> Reader<'_, 'a> {
        Reader { members: self.members, place }
    }
}

impl<'a> DeserializeSeed<'a> for Reader<'_, 'a> {
    type Value = Option<Value<'a>>;

    fn deserialize<D: Deserializer<'a>>(self, json: D) -> Result<Self::Value, D::Error> {
        json.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Reader<'_, 'a> {
    type Value = Option<Value<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self::Value, A::Error> {
        while let Some(Some(Value::Text(name))) = map.next_key_seed(self.at(None))? {
            let place = self.members.len();
            self.members.push(Member { parent: self.place, name, value: None });
            self.members[place].value = map.next_value_seed(self.at(Some(place)))?;
        }
        Ok(Some(Value::Object))
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut last = None;
        while let Some(item) = list.next_element_seed(self.at(self.place))? {
            last = item;
        }
        Ok(last)
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Self::Value, E> {
        Ok(Some(Value::Text(text.into())))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Some(Value::Text(text.to_owned().into())))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Some(Value::Text(if value { "true" } else { "false" }.into())))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Some(Value::Integer(number.into())))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Some(Value::Integer(number.into())))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Self::Value, E> {
        Ok(Some(Value::Float(number)))
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }
}
