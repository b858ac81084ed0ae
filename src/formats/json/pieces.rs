//! Cuts a wrapper that is too long to hold into several shorter ones.
//!
//! Each piece is a whole document: what came before the list, some of its items, and the brackets that close it.
//! So the decoder reads the pieces as it reads any wrapper.

/// Closes a document that has been cut after an item of its list. `depth` counts the list and the objects around it.
pub(super) fn close(piece: &mut Vec<u8>, depth: usize) {
    piece.push(b']');
    piece.extend(std::iter::repeat_n(b'}', depth - 1));
}

/// What the next piece begins with: this one up to the bracket of its open list, with all earlier arrays emptied.
/// It has no line ends, so that the lines of the items that follow it can be counted.
pub(super) fn opening_of(piece: &[u8]) -> Vec<u8> {
    let mut opening = Vec::new();
    let (mut arrays, mut is_in_string, mut is_escaped) = (0_usize, false, false);
    for &byte in piece {
        let was_outside = arrays == 0;
        if is_in_string {
            is_in_string = byte != b'\n' && (is_escaped || byte != b'"');
            is_escaped = byte == b'\\' && !is_escaped;
        } else if byte == b'[' {
            arrays += 1;
        } else if byte == b']' {
            arrays = arrays.saturating_sub(1);
        } else {
            is_in_string = byte == b'"';
        }
        if (was_outside || arrays == 0) && byte != b'\n' && byte != b'\r' {
            opening.push(byte);
        }
    }
    opening
}
