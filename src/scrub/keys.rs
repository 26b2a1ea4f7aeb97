//! Decides which names hold a secret.
//!
//! A name is secret when its last words spell a denied key: `db_password` and `accessToken` are,
//! `author`, `cache_key` and `token_count` are not.

use std::collections::BTreeMap;

use super::known_names::KnownNames;
use super::words::{self, Words, is_letter, starts_word};
use crate::config::Settings;
use crate::protocol::propagation::percent_decode;

const SECRET_KEYS: Words = Words::new(
    "password passwd passphrase passcode pwd pw secret secret_key secret_key_base api_key \
    access_key private_key signing_key encryption_key master_key account_key subscription_key \
    license_key session_key auth_key app_key hmac_key ssh_key aes_key admin_key client_key \
    consumer_key deploy_key jwt_key service_key stripe_key tls_key webhook_key hub_signature \
    stripe_signature webhook_signature x_signature auth authorization credential creds token jwt \
    bearer cookie session session_id sessid phpsessid jsessionid connect.sid csrf xsrf otp totp \
    pin_code auth_code authorization_code recovery_code code_verifier client_assertion \
    seed_phrase card_number cvv cvc",
);
/// Denied, but as often the name of a count.
const COUNTING_KEYS: Words = Words::new("pass");
const PERSONAL_KEYS: Words =
    Words::new("x_forwarded_for x_real_ip ip_address remote_addr client_ip");
/// Keys that no harmless word ends in, so that they also count in `PGPASSWORD`.
const UNMISTAKABLE_KEYS: Words = Words::new("password passwd passphrase secret token apikey");
/// Words after a key that still name the secret itself, as in `client_secret_value`.
const FORMS: Words = Words::new(
    "again b64 base64 bytes confirm confirmation current data hash hashes header hex input jar \
    json list live new old pem plain plaintext previous prod raw str string text val value \
    values",
);
/// Words before a key that make it a flag or a count, as in `has_token`.
const QUANTIFIERS: Words = Words::new(
    "allow can enable has have include is max min missing need needs no num remember require \
    requires skip total use uses valid with",
);

/// What else marks a secret in a URL's query or in a header's name.
const REQUEST_WORDS: Words = Words::new(
    "auth token secret password passwd pwd key jwt bearer sso saml csrf xsrf credential session \
    sid identity signature cookie",
);
/// Parameters that are secret only as a whole name.
const PARAMETERS: Words = Words::new("appid assertion code hmac sig ticket");
/// A parameter with one of these words describes a secret or a record: `token_type`, `sort_key`.
const DESCRIPTIONS: Words =
    Words::new("cache count idempotency method mode order partition primary row size sort type");
const PERSONAL_HEADER_PARTS: Words = Words::new("forwarded -ip remote- via -user");

/// Only this much of a name's end is compared.
const MAX_KEY: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Secrecy {
    Always,
    /// The value may be a count, as that of `max_tokens` is.
    UnlessNumber,
}

#[derive(Debug)]
pub(super) struct Keys {
    /// In lower case, without separators, each with whether it also counts inside a word.
    denied: BTreeMap<Vec<u8>, (Secrecy, bool)>,
    /// For each last letter of a key, a bit for each letter before it. Most names end otherwise.
    endings: [u32; 256],
    /// False if `scrub_keys` has replaced the list.
    is_built_in: bool,
    hides_personal: bool,
    /// These spare each transaction from judging the same names again.
    known: KnownNames<Option<Secrecy>>,
    known_in_requests: KnownNames<bool>,
}

impl Keys {
    pub(super) fn new(settings: &Settings) -> Self {
        let is_built_in = settings.scrub_keys.is_none();
        let own = settings.scrub_keys.iter().flatten().chain(&settings.extra_scrub_keys);
        let mut always: Vec<&str> = own.map(String::as_str).collect();
        always.extend(SECRET_KEYS.iter().filter(|_| is_built_in).map(|key| -> &str { key }));
        let personal = PERSONAL_KEYS.iter().filter(|_| !settings.send_default_pii);
        always.extend(personal.map(|key| -> &str { key }));

        let mut denied = BTreeMap::new();
        let mut deny = |key: &str, ending: &str, secrecy| {
            let mut letters = key.to_ascii_lowercase();
            letters.retain(|c| !c.is_ascii() || c.is_ascii_alphanumeric());
            if !letters.is_empty() {
                let rule = (secrecy, UNMISTAKABLE_KEYS.has(&letters));
                denied.insert((letters + ending).into_bytes(), rule);
            }
        };
        let counting = COUNTING_KEYS.iter().filter(|_| is_built_in);
        counting.for_each(|key| deny(key, "", Secrecy::UnlessNumber));
        always.iter().for_each(|key| deny(key, "s", Secrecy::UnlessNumber));
        always.iter().for_each(|key| deny(key, "", Secrecy::Always));
        if is_built_in {
            // These plurals name one secret and never a count.
            ["credentials", "cookies"].iter().for_each(|key| deny(key, "", Secrecy::Always));
        }

        let mut endings = [0; 256];
        for key in denied.keys() {
            match key[..] {
                [.., before, last] => endings[usize::from(last)] |= 1 << (before % 32),
                [only] => endings[usize::from(only)] = u32::MAX,
                [] => {}
            }
        }
        let (hides_personal, (known, known_in_requests)) =
            (!settings.send_default_pii, Default::default());
        Self { denied, endings, is_built_in, hides_personal, known, known_in_requests }
    }

    /// As [`Self::secrecy`], for the name of a field, which is likely to come again.
    pub(super) fn secrecy_of_field(&self, name: &str) -> Option<Secrecy> {
        self.known.get(name, || self.secrecy(name))
    }

    pub(super) fn secrecy(&self, name: &str) -> Option<Secrecy> {
        // What follows `_for_` tells whose secret it is.
        let name = name
            .split_once("_for_")
            .filter(|(start, _)| self.ending(start.as_bytes()).is_some())
            .map_or(name, |it| it.0);
        let mut stems = std::iter::successors(Some(name), |stem| without_form(stem)).take(3);
        let secrecy = stems.find_map(|stem| self.ending(stem.as_bytes()))?;
        let last_part = name.rsplit('.').next().unwrap_or(name);
        let is_quantified = words::split(last_part).next().is_some_and(|it| QUANTIFIERS.has(it));
        Some(if is_quantified { Secrecy::UnlessNumber } else { secrecy })
    }

    /// The rule of the denied key that `name` ends in.
    fn ending(&self, name: &[u8]) -> Option<Secrecy> {
        let (mut tail, mut start) = ([0; MAX_KEY], MAX_KEY);
        for (index, &byte) in name.iter().enumerate().rev().filter(|(_, byte)| is_letter(**byte)) {
            let lower = byte.to_ascii_lowercase();
            let is_unknown_ending =
                || self.endings[usize::from(tail[MAX_KEY - 1])] & 1 << (lower % 32) == 0;
            if start == 0 || start == MAX_KEY - 1 && is_unknown_ending() {
                return None;
            }
            start -= 1;
            tail[start] = lower;
            let is_word = starts_word(name, index);
            // The unmistakable keys and their plurals have five to eleven letters.
            if (is_word || (5..=11).contains(&(MAX_KEY - start)))
                && let Some(&(secrecy, counts_inside_word)) = self.denied.get(&tail[start..])
                && (is_word || counts_inside_word)
            {
                return Some(secrecy);
            }
        }
        None
    }

    /// Whether a parameter of a query that was found in a text is secret. `name` may be encoded.
    pub(super) fn is_secret_parameter(&self, name: &str) -> bool {
        let decoded = name.contains('%').then(|| percent_decode(name));
        let name = decoded.as_deref().unwrap_or(name);
        self.secrecy(name) == Some(Secrecy::Always)
            || self.is_built_in
                && (PARAMETERS.has(name)
                    || REQUEST_WORDS.has_any(name) && !DESCRIPTIONS.has_any(name))
    }

    /// No one chose to send a request's headers and query, so a name only has to contain a word.
    pub(super) fn is_secret_in_request(&self, name: &str) -> bool {
        self.known_in_requests.get(name, || {
            let lower = name.to_ascii_lowercase();
            let personal = PERSONAL_HEADER_PARTS.iter().filter(|_| self.hides_personal);
            REQUEST_WORDS.iter().chain(personal).any(|part| lower.contains(part))
                || PARAMETERS.has(name)
                || self.secrecy(name).is_some()
        })
    }
}

/// Whether a name is so surely a secret's that the word after it in a sentence may be one too.
pub(super) fn is_unmistakable(name: &str) -> bool {
    UNMISTAKABLE_KEYS.has_any(name) || const { Words::new("bearer jwt key") }.has_any(name)
}

/// A password may be any word or words, where other secrets look random.
pub(super) fn is_password(name: &str) -> bool {
    const { Words::new("password passwd passphrase pwd pw") }.has_any(name)
}

/// `name` without a last word that only tells the form, or without the number of `password2`.
fn without_form(name: &str) -> Option<&str> {
    let bytes = name.as_bytes();
    let start = (1..bytes.len()).rev().take(13).find(|&at| starts_word(bytes, at));
    match start.and_then(|start| name.split_at_checked(start)) {
        Some((stem, last)) if FORMS.has(last) => Some(stem.trim_end_matches(['_', '-', '.'])),
        _ => Some(name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '_' || c == '-'))
            .filter(|stem| stem.len() < name.len()),
    }
}
