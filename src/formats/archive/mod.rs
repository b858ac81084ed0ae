//! Zip archives, and Excel workbooks, which are zip archives too.

mod workbook;
mod zip;

pub(super) use self::zip::{Archive, Member};
pub(super) use workbook::{choose_sheets, read_workbook};
