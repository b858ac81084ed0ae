//! Zip archives and Excel workbooks.

use super::columnar::{numbers, parquet, story_with};
use super::{STORY, run, survives_damage};
use crate::common::binary::Folder;
use std::io::{Cursor, Write};
use zip::{ZipWriter, write::SimpleFileOptions};

pub fn zipped(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in members {
        writer.start_file(*name, SimpleFileOptions::default()).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

/// Rows are parted by line ends and cells by `|`. A cell that begins with `@` is a number formatted as a date.
pub fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    let (mut listed, mut links, mut parts) = (String::new(), String::new(), Vec::new());
    for (index, (name, rows)) in sheets.iter().enumerate() {
        listed += &format!(r#"<sheet name="{name}" sheetId="{index}" r:id="r{index}"/>"#);
        links += &format!(r#"<Relationship Id="r{index}" Type="/worksheet" Target="worksheets/{index}.xml"/>"#);
        let mut xml = String::from("<worksheet><sheetData>");
        for (row, number) in rows.lines().zip(1..) {
            xml += &format!(r#"<row r="{number}">"#);
            for (cell, column) in row.split('|').zip('A'..).filter(|(cell, _)| !cell.is_empty()) {
                xml += &match (cell.strip_prefix('@'), cell.parse::<f64>()) {
                    (Some(days), _) => format!(r#"<c r="{column}{number}" s="1"><v>{days}</v></c>"#),
                    (_, Ok(_)) => format!(r#"<c r="{column}{number}"><v>{cell}</v></c>"#),
                    _ => format!(r#"<c r="{column}{number}" t="inlineStr"><is><t>{cell}</t></is></c>"#),
                };
            }
            xml += "</row>";
        }
        parts.push((format!("xl/worksheets/{index}.xml"), xml + "</sheetData></worksheet>"));
    }
    let styles = r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>"#;
    let root = r#"<Relationships><Relationship Id="r" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument" Target="xl/workbook.xml"/></Relationships>"#;
    parts.extend([
        ("_rels/.rels".into(), root.into()),
        ("xl/workbook.xml".into(), format!("<workbook><sheets>{listed}</sheets></workbook>")),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{links}</Relationships>")),
        ("xl/styles.xml".into(), styles.into()),
    ]);
    zipped(&Vec::from_iter(parts.iter().map(|(name, xml)| (name.as_str(), xml.as_bytes()))))
}

const FIXES: &str = "Fleet report; April, 2024\n\n|Vehicle|Time|Lon|Lat|Remark\n|Zoë|@45383|8.625|47.375\n\n\
    |Zoë|@45390|#N/A|47.375\n|Zoë|@45398.000005787037|9.125|47.375|late, again";

#[test]
fn a_workbook_has_titles_date_cells_and_other_sheets() {
    let split =
        "id|date|time|lon|lat\nZoë|@45383|@0.08333333333333333|8.625|47.375\nZoë|@45398|@0.08333912037|9.125|47.375";
    let book = workbook(&[("Cover", "Prepared for the board"), ("Fixes", FIXES), ("Local", split)]);
    assert_eq!(run("in.xlsx", &book, "").exits(0).says(&["\"Fixes\"", "--sheet"]).says(&["in.xlsx:6:"]).story(), STORY);
    for sheet in ["local", "3"] {
        assert_eq!(run("in.xlsx", &book, &format!("--sheet {sheet} --timezone +02:00")).exits(0).story(), STORY);
    }
    run("in.xlsx", &book, "--sheet May").exits(1).says(&["\"May\"", "\"Cover\", \"Fixes\""]);
    let almost_midnight = workbook(&[("A", "id|t|lon|lat\nZoë|@45382.99999999999|8.625|47.375")]);
    assert_eq!(run("in.xlsx", almost_midnight, "").story(), STORY[..1]);
    survives_damage(&book, "run in");
}

#[test]
fn the_files_of_an_archive_are_read_in_order_each_by_its_own_format() {
    let first = b"id,t,lon,lat\nZo\xeb,1711929600,8.625,47.375\nZo\xeb,1711929601,east,47.375\n";
    let second = parquet(&story_with(&[("t", numbers(&[1_711_929_602.0, 1_713_225_600.5]))]));
    let members: [(&str, &[u8]); 4] =
        [("days/2.parquet", &second), ("README.txt", b"Hello"), ("__MACOSX/._1.csv", b"\0\x05"), ("days/1.csv", first)];
    let archive = zipped(&members);
    for flags in ["", "--encoding latin1"] {
        let outcome = run("in.zip", &archive, flags).exits(0).says(&["in.zip/days/1.csv:3:"]).says(&["README.txt"]);
        assert_eq!(outcome.story(), STORY);
    }
    assert_eq!(
        run("in.zip", &archive, "--id {file}").story()[..2],
        ["1711929600 enter yard 1", "1711929602 enter yard 2"]
    );
    assert_eq!(run("in.zip", zipped(&[("a.xlsx", &workbook(&[("A", FIXES)]))]), "").story(), STORY);
    run("in.zip", zipped(&[("inner.zip", &archive)]), "").exits(1).says(&["inner.zip", "within an archive"]);
    run("in.zip", zipped(&[("notes.csv", b"a,b\n1,2\n")]), "").exits(1).says(&["notes.csv", "header"]);
    survives_damage(&archive, "run in");
}

#[test]
fn an_archive_is_held_to_its_declared_size_and_that_to_a_limit() {
    let declaring = |mut archive: Vec<u8>, size: u32| {
        let entry = archive.windows(4).position(|bytes| bytes == b"PK\x01\x02").unwrap();
        archive[entry + 24..entry + 28].copy_from_slice(&size.to_le_bytes());
        archive
    };
    let table = zipped(&[("a.csv", b"id,lon,lat\na,1,2\n")]);
    for archive in [table, workbook(&[("A", FIXES)])] {
        let folder =
            Folder::new().with("huge", declaring(archive.clone(), 3 << 30)).with("lies", declaring(archive, 4));
        for command in ["run", "validate"] {
            folder.run(&format!("{command} huge")).exits(1).says(&["more than the limit"]);
            folder.run(&format!("{command} lies")).exits(1).says(&["damaged"]);
        }
    }
}
