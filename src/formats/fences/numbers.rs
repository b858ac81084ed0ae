//! Numbers with thousands separators and either decimal mark.

/// Marks that group digits and are never decimal marks: spaces of several widths, and apostrophes.
const GROUP_MARKS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// What a number's own text says of its value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Spelling {
    /// `decimal_mark` is the one that its writer uses, if the text shows that.
    Certain { value: f64, decimal_mark: Option<char> },
    /// One mark with three digits after it, as in `1,500`.
    Ambiguous { mark: char, as_decimal: f64, as_thousands: f64 },
}

/// Cuts text into its number and what follows, which may be a unit.
pub(super) fn split_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let is_numeric = |c: char| c.is_ascii_digit() || ".,+-−".contains(c) || GROUP_MARKS.contains(&c);
    let mut end = 0;
    for (at, c) in text.char_indices() {
        let is_exponent = matches!(c, 'e' | 'E') && at > 0 && at == end;
        if c.is_ascii_digit() || c == '.' {
            end = at + 1;
        } else if !is_numeric(c) && !is_exponent {
            break;
        }
    }
    (&text[..end], text[end..].trim())
}

/// `None` if the text is no finite number.
pub(super) fn read_spelling(text: &str) -> Option<Spelling> {
    let text = text.replacen('−', "-", 1);
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let digits = text.strip_prefix(['-', '+']).unwrap_or(&text);
    let parse = |plain: &str| plain.parse::<f64>().ok().filter(|value| value.is_finite()).map(|value| sign * value);
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.' || c == ',') {
        return None;
    }
    let Some(at) = digits.rfind(['.', ',']) else {
        return Some(Spelling::Certain { value: parse(&ungrouped(digits)?)?, decimal_mark: None });
    };
    let (whole, fraction) = (&digits[..at], &digits[at + 1..]);
    let (mark, other_mark) = if digits[at..].starts_with('.') { ('.', ',') } else { (',', '.') };
    if whole.contains(mark) {
        return Some(Spelling::Certain { value: parse(&ungrouped(digits)?)?, decimal_mark: Some(other_mark) });
    }
    let as_decimal = parse(&format!("{}.{fraction}", ungrouped(whole)?))?;
    match ungrouped(digits) {
        Some(plain) => Some(Spelling::Ambiguous { mark, as_decimal, as_thousands: parse(&plain)? }),
        None => Some(Spelling::Certain { value: as_decimal, decimal_mark: Some(mark) }),
    }
}

/// A whole number without its separators. `None` unless they are all alike, and stand where separators do.
fn ungrouped(text: &str) -> Option<String> {
    let Some(separator) = text.chars().find(|c| ".,".contains(*c) || GROUP_MARKS.contains(c)) else {
        return Some(text.into());
    };
    let groups: Vec<&str> = text.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else { return None };
    // In India the groups before the last have two digits.
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && middle.iter().all(|group| group.len() == 3 || group.len() == 2 && separator == ',')
        && last.len() == 3;
    let plain = groups.concat();
    (is_grouped && plain.bytes().all(|byte| byte.is_ascii_digit())).then_some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_certain_unless_its_mark_could_be_either() {
        let certain = [
            ("1500", 1500.0, None),
            ("1e3", 1000.0, None),
            ("1'500", 1500.0, None),
            ("0,500", 0.5, Some(',')),
            ("1500.250", 1500.25, Some('.')),
            ("1 500,250", 1500.25, Some(',')),
            ("1,500.5", 1500.5, Some('.')),
            ("1.500.000", 1.5e6, Some(',')),
            ("1,50,000", 1.5e5, Some('.')),
            ("1.5E+3", 1500.0, Some('.')),
            ("−2,5", -2.5, Some(',')),
        ];
        for (text, value, decimal_mark) in certain {
            assert_eq!(split_unit(&format!("{text} km")), (text, "km"));
            assert_eq!(read_spelling(text), Some(Spelling::Certain { value, decimal_mark }), "{text}");
        }
        let either = Spelling::Ambiguous { mark: ',', as_decimal: 1.5, as_thousands: 1500.0 };
        assert_eq!(read_spelling("1,500"), Some(either));
        for text in ["", "1 50", "1.2.3", "1,5,000", "100-200", "--1", "1e999", "."] {
            assert_eq!(read_spelling(text), None, "{text}");
        }
    }
}
