//! Shows the validator a call's arguments where they lie in their text, and charges a meter for each look.

use std::borrow::Cow;
use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::sync::OnceLock;

use jsonschema::JsonType;
use jsonschema::json::{Array, Json, Node, NodeIdentity, Object, cmp};
use jsonschema_value::LazyInstance;
use mcpq_protocol::{Children, Numeric, Outline, Part, Shape};
use serde_json::value::RawValue;
use serde_json::{Number, Value};

use crate::meter::{Meter, Rounding};

const TEXT_BYTES_PER_STEP: usize = 4;

/// The representation of JSON that [`Instance`] is a value of.
pub(crate) struct InPlace;

#[derive(Clone, Copy)]
pub(crate) struct Instance<'a> {
    pub(crate) part: Part<'a>,
    pub(crate) meter: &'a Meter,
}

impl Json for InPlace {
    type Node<'a> = Instance<'a>;
    type PreparedKey = String;
    type StringBuffer = ();

    // Looking a key up is itself a pass over the members.
    const KEYS_PER_LOOKUP: usize = 1 << 16;
    const MEMBERS_PER_PROPERTY: usize = 1 << 16;
    const ACYCLIC: bool = true;

    fn prepare_key(key: &str) -> String {
        key.into()
    }

    fn with_string_node<T>((): &mut (), string: &str, f: impl FnOnce(Instance<'_>) -> T) -> T {
        let json = Value::from(string).to_string();
        let outline = Outline::of(&json).expect("a key is shorter than its document");
        f(Instance { part: outline.root(), meter: &Meter::new(usize::MAX, Rounding::Down) })
    }
}

impl<'a> Instance<'a> {
    fn items(self) -> Items<'a> {
        Items { children: self.part.children(), meter: self.meter }
    }

    fn entries(self) -> Members<'a> {
        Members(self.items())
    }

    /// Says whether the work may go on.
    fn pay_for_spelling(self) -> bool {
        self.meter.spend(1 + self.part.spelling().len() / TEXT_BYTES_PER_STEP)
    }

    /// The same for two values that JSON Schema takes for equal.
    fn digest(self, keys: &RandomState) -> u64 {
        match self.part.shape() {
            Shape::Null => keys.hash_one("null"),
            Shape::Bool(value) => keys.hash_one(("bool", value)),
            Shape::Number => keys.hash_one(("number", self.as_number().as_ref().map(by_value))),
            Shape::String => keys.hash_one(("string", self.as_string())),
            Shape::Array => {
                self.items().fold(keys.hash_one("array"), |sum, item| keys.hash_one((sum, item.digest(keys))))
            }
            Shape::Object => {
                let members = self.entries().map(|(key, value)| keys.hash_one((key, value.digest(keys))));
                keys.hash_one(("object", members.fold(0, u64::wrapping_add)))
            }
        }
    }
}

fn first_value_in(bytes: &[u8]) -> Value {
    let first =
        serde_json::Deserializer::from_slice(bytes).into_iter::<&RawValue>().next().and_then(Result::ok);
    first.and_then(|raw| Some(Outline::of(raw.get())?.root().to_value())).unwrap_or_default()
}

/// A whole number, however it is spelt, or else the bits of a float.
fn by_value(number: &Number) -> Result<i128, u64> {
    let float = number.as_f64().unwrap_or_default();
    let is_whole = float.fract() == 0. && float.abs() < 1e30;
    number.as_i128().or(is_whole.then_some(float as i128)).ok_or(float.to_bits())
}

impl<'a> Node<'a, InPlace> for Instance<'a> {
    type Object = Self;
    type Array = Self;
    type Number = Number;

    fn as_object(&self) -> Option<Self> {
        (self.json_type() == JsonType::Object).then_some(*self)
    }

    fn as_array(&self) -> Option<Self> {
        (self.json_type() == JsonType::Array).then_some(*self)
    }

    fn as_string(&self) -> Option<Cow<'a, str>> {
        if self.is_string() && !self.pay_for_spelling() {
            return Some("".into());
        }
        self.part.text()
    }

    fn as_number(&self) -> Option<Number> {
        if self.is_number() && !self.pay_for_spelling() {
            return Some(0.into());
        }
        match self.part.number()? {
            Numeric::Exact(number) => Some(number),
            Numeric::Between(low, high) => {
                self.meter.note_rounding();
                Some(match self.meter.rounding {
                    Rounding::Down => low,
                    Rounding::Up => high,
                })
            }
        }
    }

    fn as_boolean(&self) -> Option<bool> {
        let Shape::Bool(value) = self.part.shape() else { return None };
        Some(value)
    }

    fn is_null(&self) -> bool {
        self.json_type() == JsonType::Null
    }

    fn is_number(&self) -> bool {
        self.json_type() == JsonType::Number
    }

    fn json_type(&self) -> JsonType {
        self.meter.spend(1);
        match self.part.shape() {
            Shape::Null => JsonType::Null,
            Shape::Bool(_) => JsonType::Boolean,
            Shape::Number => JsonType::Number,
            Shape::String => JsonType::String,
            Shape::Array => JsonType::Array,
            Shape::Object => JsonType::Object,
        }
    }

    fn equals_value(&self, expected: &Value) -> bool {
        match expected {
            Value::Null => self.is_null(),
            Value::Bool(value) => self.as_boolean() == Some(*value),
            Value::Number(_) => self.as_number().is_some_and(|number| cmp::equal(&number.into(), expected)),
            Value::String(text) => self.as_string().as_deref() == Some(text),
            Value::Array(items) => self.as_array().is_some_and(|array| {
                Array::len(&array) == items.len()
                    && array.items().zip(items).all(|(item, expected)| item.equals_value(expected))
            }),
            Value::Object(members) => self.as_object().is_some_and(|object| {
                Object::len(&object) == members.len()
                    && object.entries().all(|(key, value)| {
                        members.get(&*key).is_some_and(|expected| value.equals_value(expected))
                    })
            }),
        }
    }

    /// With equality and uniqueness decided here, the validator wants this only to quote it in an error. No
    /// violation quotes a value, because it may be a secret.
    fn to_value(&self) -> Cow<'a, Value> {
        self.meter.note_error();
        Cow::Owned(Value::Null)
    }

    /// Each error has one. It is decoded only to find the text on which a pattern has backtracked too long.
    fn lazy_value(&self) -> LazyInstance<'a> {
        self.meter.note_error();
        let bytes = self.part.onwards().as_bytes();
        LazyInstance::Deferred {
            bytes,
            tag: 0,
            make: |bytes, _| first_value_in(bytes),
            cell: OnceLock::new(),
        }
    }

    fn identity(&self) -> Option<NodeIdentity> {
        Some(NodeIdentity::new(self.part.spelling().as_ptr().addr()))
    }
}

impl<'a> Object<'a, InPlace> for Instance<'a> {
    type Node = Self;
    type MemberName = Cow<'a, str>;
    type MembersIter = Members<'a>;

    fn len(&self) -> usize {
        self.items().count() / 2
    }

    fn get(&self, key: &String) -> Option<Self> {
        self.entries().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    fn members(&self) -> Members<'a> {
        self.entries()
    }

    fn try_for_each_name_node<B>(
        &self,
        (): &mut (),
        f: impl FnMut(Instance<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.items().step_by(2).try_for_each(f)
    }
}

impl<'a> Array<'a, InPlace> for Instance<'a> {
    type Node = Self;
    type ElementsIter = Items<'a>;

    fn len(&self) -> usize {
        self.items().count()
    }

    fn elements(&self) -> Items<'a> {
        self.items()
    }

    /// Goes by 128 bits of digests under random keys, which no caller can make collide.
    fn is_unique(&self) -> bool {
        let keys = [RandomState::new(), RandomState::new()];
        let mut seen = HashSet::new();
        self.items().all(|item| seen.insert(keys.each_ref().map(|keys| item.digest(keys))))
    }
}

pub(crate) struct Items<'a> {
    children: Children<'a>,
    meter: &'a Meter,
}

impl<'a> Iterator for Items<'a> {
    type Item = Instance<'a>;

    fn next(&mut self) -> Option<Instance<'a>> {
        let part = self.children.next().filter(|_| self.meter.spend(1))?;
        Some(Instance { part, meter: self.meter })
    }
}

pub(crate) struct Members<'a>(Items<'a>);

impl<'a> Iterator for Members<'a> {
    type Item = (Cow<'a, str>, Instance<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()?.as_string().zip(self.0.next())
    }
}
