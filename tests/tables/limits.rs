//! Little memory, full disks and signals.

use super::T;
use super::fleet::Fleet;
use crate::common::binary::Folder;

/// One track is too long to sort at once in a megabyte, and its file runs backwards with times that repeat.
fn large_fleet() -> Folder {
    let fleet = Fleet::new(0, 12, 1200);
    let zones: String = fleet.world.zones().iter().map(|zone| format!("{zone}\n")).collect();
    let long = (0..15_000).rev().map(|row| format!("long,{},{},0,{}\n", T + row / 3 * 20, row % 7 * 90, row % 11));
    let folder = Folder::new().with("long.csv", format!("id,t,x,y,loaded\n{}", String::from_iter(long)));
    folder
        .with("in.csv", fleet.csv())
        .with("zones", zones)
        .with("near", r#"{"op":"query","id":"n","follow":"v1","radius":200}"#)
}

#[test]
fn neither_memory_nor_threads_change_a_byte() {
    let folder = large_fleet();
    for command in [
        "visits --queries zones --queries near --attrs loaded",
        "visits --queries zones --interpolate --by day,query,loaded",
        "trips --queries zones",
        "encounters --within 60",
    ] {
        let command = format!("{command} long.csv in.csv --space plane");
        let [roomy, tight] = ["--workers 1", "--workers 3 --memory 1"]
            .map(|flags| folder.run(&format!("{command} {flags}")).exits(0).stdout);
        assert!(roomy.lines().count() > 50 && roomy == tight, "{command}");
    }
}

#[test]
fn a_temporary_file_that_fails_is_an_error_and_none_is_ever_left() {
    let folder = large_fleet();
    let command = "stops long.csv in.csv --space plane --memory 1 --temp-dir scratch";
    assert_eq!(folder.run(command).exits(1).says(&["temporary file in scratch", "--temp-dir"]).stdout, "");
    std::fs::create_dir(folder.path("scratch")).unwrap();
    folder.run(command).exits(0);
    assert_eq!(std::fs::read_dir(folder.path("scratch")).unwrap().count(), 0);
}

#[cfg(unix)]
#[test]
fn a_table_that_cannot_be_written_whole_is_taken_back() {
    let folder = large_fleet().with("out.csv", "earlier\n");
    let script = r#"ulimit -f 200; exec "$0" visits in.csv --space plane --queries zones >> out.csv"#;
    let mut shell = std::process::Command::new("sh");
    let done =
        shell.args(["-c", script, env!("CARGO_BIN_EXE_rangewatch")]).current_dir(folder.path(".")).output().unwrap();
    assert!(done.status.code() == Some(1) && String::from_utf8_lossy(&done.stderr).contains("cannot write the table"));
    assert_eq!(std::fs::read_to_string(folder.path("out.csv")).unwrap(), "earlier\n");
}

#[cfg(unix)]
#[test]
fn a_signal_takes_back_what_has_been_written() {
    let folder = large_fleet();
    // Nobody reads the rest of the table, so the command waits with its page written.
    let mut child = folder.spawn("visits in.csv --space plane --queries zones --html page.html");
    std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    let page_length = || std::fs::metadata(folder.path("page.html")).unwrap().len();
    assert!(page_length() > 0);
    assert!(
        std::process::Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success()
    );
    assert_eq!((child.wait().unwrap().code(), page_length()), (Some(130), 0));
}

#[test]
fn a_failed_job_leaves_an_earlier_page_alone() {
    let folder = Folder::new().with("in.csv", "id,t,lon,lat\na,1,10,500\n").with("page.html", "earlier");
    folder.run("stops in.csv --strict --html page.html").exits(1);
    assert_eq!(std::fs::read_to_string(folder.path("page.html")).unwrap(), "earlier");
    folder.run("stops in.csv --html missing/page.html").exits(1).says(&["cannot write missing/page.html"]);
}
