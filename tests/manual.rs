//! The manual's links work in a Markdown viewer and in rustdoc.

use std::fs::read_to_string;
use std::path::Path;

/// The lines outside code blocks.
fn prose(text: &str) -> impl Iterator<Item = &str> {
    text.split("\n```").step_by(2).flat_map(str::lines)
}

/// Whatever stands between `open` and `close`, outside code.
fn enclosed<'a>(text: &'a str, open: &'a str, close: char) -> impl Iterator<Item = &'a str> {
    let plain = prose(text).flat_map(|line| line.split('`').step_by(2));
    plain.flat_map(move |part| {
        part.split(open).skip(1).filter_map(move |rest| rest.split(close).next())
    })
}

fn has_heading(text: &str, anchor: &str) -> bool {
    prose(text).filter(|line| line.starts_with('#')).any(|heading| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "") == anchor
    })
}

fn assert_exists(from: &Path, target: &str) {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = if file.is_empty() { from.into() } else { from.with_file_name(file) };
    let exists =
        read_to_string(path).is_ok_and(|text| anchor.is_empty() || has_heading(&text, anchor));
    assert!(exists, "{} links to {target}, which does not exist", from.display());
}

#[test]
fn the_links_of_the_readme_and_the_changelog_lead_somewhere() {
    for page in ["README.md", "CHANGELOG.md"].map(Path::new) {
        let text = read_to_string(page).unwrap();
        let targets: Vec<_> = enclosed(&text, "](", ')').collect();
        assert!(!targets.is_empty());
        targets.into_iter().for_each(|target| assert_exists(page, target));
    }
}

#[test]
fn every_page_is_in_rustdoc_with_its_links() {
    let (modules, definitions) =
        (include_str!("../src/manual.rs"), include_str!("../src/manual.md"));
    let pages = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path());
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        let (text, name) = (read_to_string(&page).unwrap(), page.file_name().unwrap().display());
        assert!(modules.contains(&format!("\"{name}\"")), "src/manual.rs lacks {name}");

        for target in enclosed(&text, "](", ')').filter(|target| !target.starts_with("https://")) {
            assert!(target.starts_with('#'), "in {name}, rustdoc cannot follow a link to {target}");
            assert_exists(&page, target);
        }
        for label in enclosed(&text, "][", ']') {
            let (file, anchor) = label.split_at(label.find('#').unwrap_or(label.len()));
            assert_exists(&page, &format!("{file}.md{anchor}"));
            let in_page = format!("[{label}]: {file}.md{anchor}");
            assert!(text.lines().any(|line| line == in_page), "{name} lacks {in_page}");
            let in_rustdoc =
                format!("[{label}]: crate::manual::{}{anchor}", file.replace('-', "_"));
            assert!(
                definitions.lines().any(|line| line == in_rustdoc),
                "src/manual.md lacks {in_rustdoc}"
            );
        }
    }
}
