//! Splits names into words, and tells the description of a fault from data.

/// Words that describe a fault. Text with one of them is a diagnosis rather than data.
const FAULT_WORDS: Words = Words::new(
    "aborted absent already bad blocked broken busy can canceled cancelled cannot closed conflict \
    corrupt corrupted could deadlock denied disabled disconnected empty eof err error exceeded \
    exhausted expected expired failed failure fatal forbidden full illegal incorrect \
    insufficient invalid is limit limited locked lost malformed mismatch missing must no not \
    overflow poisoned refused rejected required reset revoked stale timed timeout too truncated \
    unable unauthenticated unauthorized unavailable unexpected unknown unreachable unset \
    unsupported violates violation was wrong",
);

/// A variant with one of these in its name holds the data at fault, as `NotFound("ada")` does.
const DATA_VARIANTS: Words = Words::new(
    "duplicate email exists found key name password path query secret string such taken text \
    title token unknown value",
);

/// These variants hold a message, even one of a single word.
const MESSAGE_VARIANTS: Words = Words::new("custom generic internal message msg other");

/// Algorithms, formats and protocols whose names go on with a number, as `sha256` and `utf-8` do.
pub(crate) const NUMBERED_NAMES: Words = Words::new(
    "aarch adler aes amd argon arm av base bech blake bls chacha cp crc curve ec ecdsa ed es \
    float fnv gcm hs http int ipv iso keccak latin md murmur oauth pbkdf pkcs poly ps rfc ripemd \
    route rs rsa secp sha ssl sslv tls tlsv ucs uint utf win windows x xxh",
);

/// A table of lower-case words with spaces between them.
pub(crate) struct Words {
    table: &'static str,
    /// For each first letter, a bit for the length of each word. It turns most others away at once.
    lengths: [u32; 32],
}

impl Words {
    pub(crate) const fn new(table: &'static str) -> Self {
        let (bytes, mut lengths, mut start, mut at) = (table.as_bytes(), [0; 32], 0, 0);
        while at <= bytes.len() {
            if at == bytes.len() || bytes[at] == b' ' {
                lengths[bytes[start] as usize % 32] |= 1 << ((at - start) % 32);
                start = at + 1;
            }
            at += 1;
        }
        Self { table, lengths }
    }

    /// Whether `word` is in the table, in any case.
    pub(crate) fn has(&self, word: &str) -> bool {
        let Some(first) = word.bytes().next() else { return false };
        let mut entries = self.table.as_bytes().split(|&byte| byte == b' ');
        self.lengths[usize::from(first) % 32] & 1 << (word.len() % 32) != 0
            && entries.any(|entry| entry.eq_ignore_ascii_case(word.as_bytes()))
    }

    /// Whether one of the words in a name or a text is in the table.
    pub(crate) fn has_any(&self, text: &str) -> bool {
        split(text).any(|word| self.has(word))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.table.split(' ')
    }
}

pub(crate) fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii()
}

/// Whether a word starts at `index`, as at the `T` of `accessToken` and of `JWTToken`.
pub(crate) fn starts_word(name: &[u8], index: usize) -> bool {
    name[..index].last().is_none_or(|&before| {
        let ends_acronym = || name.get(index + 1).is_some_and(u8::is_ascii_lowercase);
        !is_letter(before)
            || name[index].is_ascii_uppercase() && (!before.is_ascii_uppercase() || ends_acronym())
    })
}

/// The words of a text, or of a name in any style.
pub(crate) fn split(text: &str) -> impl Iterator<Item = &str> {
    let (bytes, mut end) = (text.as_bytes(), 0);
    std::iter::from_fn(move || {
        let start = (end..bytes.len()).find(|&at| is_letter(bytes[at]))?;
        let is_past = |&at: &usize| !is_letter(bytes[at]) || starts_word(bytes, at);
        end = (start + 1..bytes.len()).find(is_past).unwrap_or(bytes.len());
        text.get(start..end)
    })
}

pub(crate) fn tells_of_fault(text: &str) -> bool {
    split(text).take(24).any(|word| FAULT_WORDS.has(word))
}

/// Whether the string in `Variant("text")` is the error's message, and not the data at fault.
pub(crate) fn is_message(variant: &str, text: &str) -> bool {
    let is_sentence = text.contains(' ') || text.chars().any(|c| c >= '\u{2e80}');
    if !text.starts_with(|c: char| c.is_alphanumeric() || c == '`') {
        false
    } else if is_sentence {
        tells_of_fault(text) || !DATA_VARIANTS.has_any(variant)
    } else {
        FAULT_WORDS.has(text)
            || MESSAGE_VARIANTS.has(variant) && text.bytes().all(|byte| byte.is_ascii_lowercase())
    }
}
