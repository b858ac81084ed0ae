//! Subjects with wildcards.

/// Whether all that `narrow` matches, `wide` matches too.
pub(super) fn covers(wide: &str, narrow: &str) -> bool {
    agree(wide, narrow, |wide, narrow| wide == narrow || wide == "*" && narrow != ">")
}

/// Whether some subject matches both.
pub(super) fn overlap(one: &str, other: &str) -> bool {
    let may_be_equal = |one: &str, other: &str| one == other || one == "*" || other == "*";
    agree(one, other, may_be_equal) || agree(other, one, may_be_equal)
}

/// Whether the levels agree pair by pair, up to the end of both or a `>` in the first.
fn agree(first: &str, second: &str, levels_agree: impl Fn(&str, &str) -> bool) -> bool {
    let mut others = second.split('.');
    for level in first.split('.') {
        match others.next() {
            Some(_) if level == ">" => return true,
            Some(other) if levels_agree(level, other) => {}
            _ => return false,
        }
    }
    others.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_agree_with_the_subjects_that_match() {
        let levels = ["a", "b", "c"];
        let mut subjects: Vec<String> = levels.map(String::from).into();
        for index in 0..12 {
            subjects.extend(levels.map(|level| format!("{}.{level}", subjects[index])));
        }
        let filters = [">", "*", "a", "a.>", "a.*", "*.b", "a.b", "*.*.>", "a.b.>", "b.>", "*.>"];
        let matching = |filter| subjects.iter().filter(move |subject| covers(filter, subject));
        assert_eq!(["a.>", "*.b", "a"].map(|filter| matching(filter).count()), [12, 3, 1]);
        for (one, other) in filters.iter().flat_map(|one| filters.map(|other| (*one, other))) {
            assert_eq!(covers(one, other), matching(other).all(|subject| covers(one, subject)), "{one} {other}");
            assert_eq!(overlap(one, other), matching(other).any(|subject| covers(one, subject)), "{one} {other}");
        }
    }
}
