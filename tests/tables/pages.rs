//! The pages of `--html`.

use super::T;
use super::fleet::Fleet;
use crate::common::binary::Folder;

const COMMANDS: [(&str, &str); 4] = [
    ("visits --queries zones --interpolate", "The busiest zones"),
    ("stops --queries zones", "The longest stops"),
    ("trips --queries zones --by day", "The busiest connections"),
    ("encounters --within 100", "The closest encounters"),
];

/// It lies across the antimeridian, and its names are long and have markup.
fn fleet() -> Folder {
    let mut fleet = Fleet::new(1, 20, 100);
    let markup = "</title><script>x()</script>-of-a-name-that-goes-on-and-on-and-on";
    fleet.tracks.iter_mut().for_each(|(id, _)| *id += markup);
    let zones: String = fleet.world.zones().iter().map(|zone| format!("{zone}\n")).collect();
    Folder::new().with("in.csv", fleet.csv()).with("zones", zones.replace("polygon", markup))
}

fn page(folder: &Folder, command: &str) -> String {
    folder.run(&format!("{command} in.csv --html page.html")).exits(0);
    std::fs::read_to_string(folder.path("page.html")).unwrap()
}

#[test]
fn each_table_has_a_page_that_loads_nothing_and_keeps_text_as_text() {
    let folder = fleet();
    for (command, heading) in COMMANDS {
        let page = page(&folder, command);
        assert!(["<script", "://", "NaN", "inf%"].iter().all(|part| !page.contains(part)), "{command}");
        for part in [heading, "&lt;script&gt;", "class=\"track\"", "over time", "peak of "] {
            assert!(page.contains(part), "{command} lacks {part}");
        }
    }
}

#[test]
fn each_peak_has_its_time_in_words() {
    let reports =
        [("a", 0, 10), ("a", 40, 10), ("a", 60, 11), ("b", 0, 11), ("b", 20, 10), ("b", 30, 11), ("b", 60, 11)];
    let rows = reports.map(|(id, minutes, lon)| format!("{id},{},{lon},50\n", T + 600 * minutes));
    let folder = Folder::new().with("in.csv", format!("id,t,lon,lat\n{}", rows.concat()));
    let page = page(
        &folder.with("zones.csv", "name,lon,lat,radius\nyard,10,50,99\n"),
        "visits --queries zones.csv --timezone Asia/Tokyo",
    );
    assert!(page.contains("<b>yard</b> peak of 2.0 on Mon 3 Mar 2025, from 20:20 to 22:00"), "{page}");
}

#[cfg(unix)]
#[test]
#[ignore = "it needs Chromium"]
fn the_pages_fit_a_phone() {
    let folder = fleet();
    for (command, heading) in COMMANDS {
        page(&folder, command);
        let mut browser =
            crate::common::browser::Browser::open(&format!("file://{}", folder.path("page.html").display()));
        browser.resize([360, 740]);
        browser.sees("body", heading);
        let overflow = "Math.max(...[...document.querySelectorAll('body *:not(svg *)')].map(it => it.getBoundingClientRect().right))";
        assert!(browser.evaluate(overflow).as_f64().unwrap() <= 360.0, "{command}");
    }
}
