//! The `auth` section: who may call, and what each may use.

use std::collections::BTreeMap;
use std::time::SystemTime;

use mcpq_protocol::sha256;
use url::Url;

use crate::read::{Field, Section};
use crate::{Secret, Selection, Toolset};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Auth {
    pub keys: Vec<Key>,
    pub jwt: Option<Jwt>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    /// The principal. Several keys may share one, as during a rotation.
    pub name: String,
    /// Of the key, in lower-case hexadecimal.
    pub sha256: Secret,
    pub expires: Option<SystemTime>,
    pub access: Access,
}

/// What a key or a rule gives: its own selection, and those of the toolsets that it names.
#[derive(Clone, Debug, PartialEq)]
pub struct Access {
    pub own: Selection,
    pub toolsets: Option<Vec<Selection>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Jwt {
    pub issuer: String,
    /// A token must be for one of these.
    pub audience: Vec<String>,
    pub verification: Verification,
    /// `None` gives every valid token everything.
    pub rules: Option<Vec<Rule>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verification {
    Jwks(Url),
    Secret(Secret),
}

/// Gives `access` to the tokens that have the scope and all of the claims.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub scope: Option<String>,
    /// A claim's name, with dots for nesting, and the value that it must be or hold.
    pub claims: Vec<(String, String)>,
    pub access: Access,
}

type Toolsets = BTreeMap<String, Toolset>;

impl Auth {
    pub fn is_on(&self) -> bool {
        !self.keys.is_empty() || self.jwt.is_some()
    }

    pub(crate) fn read(&mut self, section: &mut Section<'_>, toolsets: &Toolsets) {
        let (keys, jwt) = (section.get("keys").map(|it| it.list()).unwrap_or_default(), section.get("jwt"));
        if keys.is_empty() && jwt.is_none() {
            section.whole().fault("needs `keys` or `jwt`");
        }
        for field in keys {
            let key = field.section(|it| Key::read(it, toolsets));
            if key.as_ref().is_some_and(|key| self.keys.iter().any(|other| other.sha256 == key.sha256)) {
                field.fault("is the same key as an earlier one");
            }
            self.keys.extend(key);
        }
        self.jwt = jwt.and_then(|jwt| jwt.section(|it| Jwt::read(it, toolsets))).or(self.jwt.take());
    }
}

impl Key {
    fn read(section: &mut Section<'_>, toolsets: &Toolsets) -> Option<Self> {
        let is_name = |name: &str| !name.is_empty() && !name.contains(':') && name != "anonymous";
        let name = section.require("name", |it| {
            it.parsed(|name| {
                is_name(name)
                    .then(|| name.to_owned())
                    .ok_or("must not be empty or `anonymous`, or hold a `:`")
            })
        });
        let is_digest = |text: &str| text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let digest = match (section.get("key"), section.get("sha256")) {
            (Some(key), None) => {
                key.parsed(|key| (!key.is_empty()).then(|| sha256(key.as_bytes())).ok_or("is empty"))
            }
            (None, Some(hash)) => hash.parsed(|hash| {
                is_digest(hash).then(|| hash.to_lowercase()).ok_or("expected 64 hexadecimal digits")
            }),
            _ => section.whole().check(Err("needs either `key` or `sha256`")),
        };
        let moment = |text: &str| {
            humantime::parse_rfc3339_weak(text)
                .or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")))
        };
        let expires = section.read("expires", |it| {
            it.parsed(|text| moment(text).map_err(|_| "expected a date or a UTC time, such as 2030-01-31"))
        });
        let access = Access::read(section, toolsets);
        Some(Self { name: name?, sha256: Secret::new(digest?), expires, access })
    }
}

impl Access {
    fn read(section: &mut Section<'_>, toolsets: &Toolsets) -> Self {
        let selection = |name: &str| {
            toolsets.get(name).map(|it| it.selection.clone()).ok_or("there is no toolset of this name")
        };
        Self {
            own: Selection::read(section),
            toolsets: section.read("toolsets", |names| names.each(|name| name.parsed(selection))),
        }
    }
}

impl Jwt {
    fn read(section: &mut Section<'_>, toolsets: &Toolsets) -> Option<Self> {
        let issuer = section.require("issuer", Field::text);
        let audience: Option<Vec<String>> = section.require("audience", |it| it.each(Field::text));
        let strong = |secret: &str| {
            (secret.len() >= 32)
                .then(|| Secret::new(secret.to_owned()))
                .ok_or("must be at least 32 characters long")
        };
        let verification = match (section.get("jwks_url"), section.get("secret")) {
            (Some(url), None) => url.parsed(crate::source::http_url).map(Verification::Jwks),
            (None, Some(secret)) => secret.parsed(strong).map(Verification::Secret),
            _ => section.whole().check(Err("needs either `jwks_url` or `secret`")),
        };
        let rule = |section: &mut Section<'_>| {
            section.refuse_blank(&["scope", "claims"]);
            if section.whole().table().is_empty() {
                section.whole().fault("is empty, and would give every token everything");
            }
            let claims = section.get("claims").map(|it| it.table()).unwrap_or_default();
            let claims = claims
                .into_iter()
                .filter_map(|(name, value)| Some((name.to_owned(), value.text()?)))
                .collect();
            Rule {
                scope: section.read("scope", Field::text),
                claims,
                access: Access::read(section, toolsets),
            }
        };
        section.refuse_blank(&["rules"]);
        let rules = section.read("rules", |rules| rules.each(|it| Some(it.section(rule))));
        Some(Self { issuer: issuer?, audience: audience?, verification: verification?, rules })
    }
}
