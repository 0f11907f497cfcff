//! The docs point only at what exists.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

fn project_files(folder: &str, extension: &str) -> impl Iterator<Item = PathBuf> {
    files(&project_file(folder))
        .into_iter()
        .filter(move |path| path.extension() == Some(extension.as_ref()))
}

#[test]
fn every_test_that_the_threat_model_names_exists() {
    let sources = ["src", "tests"].iter().flat_map(|folder| project_files(folder, "rs"));
    let code: String = sources.map(|path| fs::read_to_string(path).unwrap()).collect();
    let page = fs::read_to_string(project_file("docs/security.md")).unwrap();
    let cells = page.lines().filter_map(|line| line.strip_suffix("` |")?.rsplit_once("| `"));
    let names: Vec<&str> = cells.flat_map(|(_, cell)| cell.split("`, `")).collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(code.contains(&format!("fn {name}()")), "{name}");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let slug = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for page in project_files("docs", "md").chain([project_file("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line) == anchor)
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_heading()),
                "{}: {link}",
                page.display()
            );
        }
    }
}
