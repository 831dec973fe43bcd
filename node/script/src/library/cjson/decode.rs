//! Decodes JSON into Lua values. It is as lenient as Redis's decoder, and its errors use the same names for tokens.

use mlua::{Error, Result, Table, Value};

use super::{ESCAPES, MAX_DEPTH, Settings, Switch};
use crate::frame::Frame;
use crate::library::pattern::until_zero;

pub(super) fn decode(frame: &Frame<'_>, settings: &Settings) -> Result<Value> {
    let bytes = frame.bytes(1)?;
    if bytes.first_chunk::<2>().is_some_and(|start| start.contains(&0)) {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { frame, settings, text: until_zero(&bytes), at: 0, token_start: 0 };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token {
    Mark(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    frame: &'a Frame<'a>,
    settings: &'a Settings,
    text: &'a [u8],
    at: usize,
    /// This is where the last token starts, or where it went wrong.
    token_start: usize,
}

impl Decoder<'_> {
    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        match token {
            Token::Scalar(value) => Ok(value),
            Token::Mark(b'[' | b'{') if depth >= self.settings.decode_depth.min(MAX_DEPTH) => {
                Err(self.too_deep(depth + 1))
            }
            Token::Mark(b'[') => self.container(b']', depth + 1).map(Value::Table),
            Token::Mark(b'{') => self.container(b'}', depth + 1).map(Value::Table),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn container(&mut self, close: u8, depth: usize) -> Result<Table> {
        let table = self.frame.lua.create_table()?;
        for index in 1.. {
            let token = self.token()?;
            let (key, token) = match token {
                Token::Mark(mark) if mark == close && index == 1 => break,
                _ if close == b']' => (Value::Integer(index), token),
                _ => (self.key(token)?, self.token()?),
            };
            table.raw_set(key, self.value(token, depth)?)?;
            match self.token()? {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == close => break,
                other if close == b']' => return Err(self.unexpected("comma or array end", &other)),
                other => return Err(self.unexpected("comma or object end", &other)),
            }
        }
        Ok(table)
    }

    fn key(&mut self, token: Token) -> Result<Value> {
        let Token::Scalar(key @ Value::String(_)) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(key),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.frame.spend(1)?;
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_start = self.at;
        let rest = &self.text[self.at..];
        let (len, token) = match rest {
            [] => (0, Token::End),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Mark(*mark)),
            [b'"', ..] => return self.string(),
            _ if rest.starts_with(b"true") => (4, Token::Scalar(Value::Boolean(true))),
            _ if rest.starts_with(b"false") => (5, Token::Scalar(Value::Boolean(false))),
            _ if rest.starts_with(b"null") => (4, Token::Scalar(Value::NULL)),
            _ => self.number(rest)?,
        };
        self.at += len;
        Ok(token)
    }

    fn number(&self, text: &[u8]) -> Result<(usize, Token)> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let is_beyond_json = matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
            || text[0] == b'+'
            || word_len(unsigned).is_some();
        let is_allowed = !is_beyond_json || self.settings.decodes_invalid_numbers == Switch::On;
        if !(matches!(text[0], b'-' | b'0'..=b'9') || is_beyond_json && is_allowed) {
            return Ok((0, Token::Invalid("invalid token")));
        }
        let digits = &text[..if is_allowed { number_len(text) } else { 0 }];
        let number = match str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()) {
            Some(decimal) => Some(decimal),
            None => self.frame.lua.coerce_number(self.frame.string(digits)?)?,
        };
        Ok((
            digits.len(),
            number.map_or(Token::Invalid("invalid number"), |number| Token::Scalar(Value::Number(number))),
        ))
    }

    fn string(&mut self) -> Result<Token> {
        let mut buffer = self.frame.buffer();
        self.at += 1;
        let reason = loop {
            let rest = &self.text[self.at..];
            let (plain, rest) = rest.split_at(rest.iter().take_while(|byte| !b"\"\\".contains(byte)).count());
            self.at += plain.len();
            if rest.starts_with(b"\"") {
                self.at += 1;
                if buffer.len() == 0 {
                    return self.frame.string(plain).map(Token::Scalar);
                }
                buffer.push(plain)?;
                return buffer.finish().map(|string| Token::Scalar(Value::String(string)));
            }
            match unescape(rest) {
                Ok((character, len)) => {
                    buffer.push(plain)?;
                    buffer.push(character.encode_utf8(&mut [0; 4]).as_bytes())?;
                    self.at += len;
                }
                Err(reason) => break reason,
            }
        };
        self.token_start = self.at;
        Ok(Token::Invalid(reason))
    }

    #[cold]
    fn unexpected(&self, expected: &str, token: &Token) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        };
        Error::runtime(format!("Expected {expected} but found {found} at character {}", self.token_start + 1))
    }

    #[cold]
    fn too_deep(&self, depth: usize) -> Error {
        Error::runtime(format!("Found too many nested data structures ({depth}) at character {}", self.at))
    }
}

/// Returns the character of the escape that starts `text`, and the escape's length.
fn unescape(text: &[u8]) -> std::result::Result<(char, usize), &'static str> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    match text {
        [] => Err("unexpected end of string"),
        [_, b'u', ..] => match char::decode_utf16([0, 6].into_iter().map_while(unit)).next() {
            Some(Ok(character)) => Ok((character, 6 * character.len_utf16())),
            _ => Err("invalid unicode escape code"),
        },
        _ => match ESCAPES.iter().find(|(letter, _)| Some(letter) == text.get(1)) {
            Some(&(_, byte)) => Ok((byte.into(), 2)),
            None => Err("invalid escape code"),
        },
    }
}

fn word_len(text: &[u8]) -> Option<usize> {
    let starts = |word: &&str| text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()));
    ["infinity", "inf", "nan"].into_iter().find(starts).map(str::len)
}

/// Returns how much of `text` C's `strtod` would read.
fn number_len(text: &[u8]) -> usize {
    let skip_one = |at: usize, any_of: &[u8]| at + usize::from(text.get(at).is_some_and(|byte| any_of.contains(byte)));
    let skip_digits =
        |at: usize, radix: u32| at + text[at..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count();
    let start = skip_one(0, b"+-");
    if let Some(len) = word_len(&text[start..]) {
        return start + len;
    }
    let (start, radix, exponent_marks) = match text[start..] {
        [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => (start + 2, 16, b"pP"),
        _ => (start, 10, b"eE"),
    };
    let mantissa_end = skip_digits(skip_one(skip_digits(start, radix), b"."), radix);
    let after_mark = skip_one(mantissa_end, exponent_marks);
    let exponent_start = skip_one(after_mark, b"+-");
    let exponent_end = skip_digits(exponent_start, 10);
    if after_mark > mantissa_end && exponent_end > exponent_start { exponent_end } else { mantissa_end }
}
