//! Help with a misspelt key or name.

/// `"; did you mean …?"` with the known word that `word` most likely stands for, or the list of them if none is close.
pub(crate) fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let close = known.iter().filter_map(|candidate| Some((distance_if_close(&word, candidate)?, candidate)));
    match close.min_by_key(|(distance, _)| *distance) {
        Some((_, nearest)) => format!("; did you mean \"{nearest}\"?"),
        None if known.is_empty() => String::new(),
        None => format!("; expected one of: {}", known.join(", ")),
    }
}

/// Two words are close if a slip in every third letter explains the difference, or one is the start of the other.
fn distance_if_close(word: &str, known: &str) -> Option<usize> {
    let known = known.to_lowercase();
    let distance = strsim::damerau_levenshtein(word, &known);
    let (shorter, longer) = if word.len() < known.len() { (word, &*known) } else { (&*known, word) };
    let is_slip = distance <= longer.len() / 3 && distance < shorter.len();
    let is_start = shorter.len() >= 3 && longer.starts_with(shorter);
    (is_slip || is_start).then_some(distance)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [&str; 8] = ["rect", "center", "radius", "k", "where", "from", "until", "dwell"];

    #[test]
    fn a_slip_or_a_longer_name_gets_the_key() {
        let slips = [
            ("centre", "center"),
            ("raduis", "radius"),
            ("Dwel", "dwell"),
            ("dwell_time", "dwell"),
            ("rad", "radius"),
            ("K", "k"),
            ("rectangle", "rect"),
        ];
        for (word, key) in slips {
            assert_eq!(suggestion(word, KEYS), format!("; did you mean \"{key}\"?"));
        }
    }

    #[test]
    fn another_word_gets_the_list() {
        for word in ["meta", "name", "color", "n", "units", "filter", ""] {
            assert!(suggestion(word, KEYS).starts_with("; expected one of: rect, center"), "{word}");
        }
    }
}
