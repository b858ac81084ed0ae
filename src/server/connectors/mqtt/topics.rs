//! Topic filters.

/// A shared subscription names its group before the filter itself.
pub(super) fn without_group(filter: &str) -> &str {
    let shared = filter.strip_prefix("$share/").and_then(|rest| rest.split_once('/'));
    shared.map(|(_, rest)| rest).or(filter.strip_prefix("$queue/")).unwrap_or(filter)
}

/// The library's own function panics on a topic that begins with a letter of several bytes.
pub(super) fn matches(topic: &str, filter: &str) -> bool {
    let mut levels = topic.split('/');
    for pattern in filter.split('/') {
        if pattern == "#" {
            return true;
        }
        if levels.next().is_none_or(|level| pattern != "+" && pattern != level) {
            return false;
        }
    }
    levels.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_whole_levels() {
        let filters = ["é/+", "é/7/#", "#", "$share/g/+/7", "é", "é/7/+", "e/+"];
        assert_eq!(
            filters.map(|filter| matches("é/7", without_group(filter))),
            [true, true, true, true, false, false, false]
        );
    }
}
