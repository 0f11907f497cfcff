use std::process::Command;

use crate::support::*;

fn analyze(arguments: &[&str]) -> Output {
    let home = Home::new();
    let unit = std::fs::read_to_string(project_file("systemd/metafresh.service")).unwrap();
    home.write(
        "metafresh.service",
        unit.replace("/usr/bin/metafresh", env!("CARGO_BIN_EXE_metafresh")),
    );
    Output::of(Command::new("systemd-analyze").args(arguments).arg(home.path("metafresh.service")))
}

#[test]
#[ignore = "needs .ci/install"]
fn unit_verifies_without_a_warning() {
    let output = analyze(&["verify", "--man=no"]);
    assert_eq!((output.code, output.stderr.as_str()), (0, ""));
}

#[test]
#[ignore = "needs .ci/install"]
fn unit_is_exposed_by_two_points_at_most() {
    let report = analyze(&["security", "--offline=true"]).success();
    let verdict = report.lines().find(|line| line.contains("Overall exposure")).unwrap();
    assert!(
        verdict.split_whitespace().find_map(|word| word.parse::<f32>().ok()).unwrap() <= 2.0,
        "{verdict}"
    );
}
