//! Makes ggsn.toml(5) of the manual's page on the configuration.

use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd};

const HEAD: &str = ".TH GGSN.TOML 5\n.ad l\n.nh\n.SH NAME\nggsn.toml \\- the config file of ggsn\n.SH DESCRIPTION\n";
const FOOT: &str = ".SH SEE ALSO\n.BR ggsn (1),\nand the manual in /usr/share/doc/ggsn/docs.\n";

/// `\&` keeps a dot at the start of a line from being a request.
fn escaped(text: &str) -> String {
    format!("\\&{}", text.replace('\\', "\\e").replace('-', "\\-").replace('"', "\\(dq"))
}

/// A row of a table becomes a paragraph under its first cell.
pub fn config_page(markdown: &str) -> String {
    let (mut page, mut text, mut cells) = (HEAD.to_owned(), String::new(), Vec::new());
    let mut target = String::new();
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Text(words) => text += &escaped(&words),
            Event::Code(words) => text += &format!("\\fB{}\\fR", escaped(&words)),
            Event::Start(Tag::Link { dest_url, .. }) => {
                target = dest_url.split('#').next().unwrap_or_default().to_owned()
            }
            Event::End(TagEnd::Link) if target.ends_with(".md") => {
                text += &format!(" ({})", escaped(&target))
            }
            Event::SoftBreak => text.push('\n'),
            Event::Start(
                Tag::Paragraph
                | Tag::Heading { .. }
                | Tag::TableCell
                | Tag::Item
                | Tag::CodeBlock(_),
            ) => text.clear(),
            Event::End(TagEnd::Heading(HeadingLevel::H1)) => {}
            Event::End(TagEnd::Heading(HeadingLevel::H2)) => page += &format!(".SH {text}\n"),
            Event::End(TagEnd::Heading(_)) => page += &format!(".SS {text}\n"),
            Event::End(TagEnd::Paragraph) => page += &format!(".PP\n{text}\n"),
            Event::End(TagEnd::Item) => page += &format!(".IP \\(bu 2\n{text}\n"),
            Event::End(TagEnd::CodeBlock) => page += &format!(".PP\n.nf\n{text}.fi\n"),
            Event::End(TagEnd::TableCell) => cells.push(text.clone()),
            Event::End(TagEnd::TableHead) => cells.clear(),
            Event::End(TagEnd::TableRow) => match &std::mem::take(&mut cells)[..] {
                [key, default, meaning] if !default.is_empty() => {
                    page += &format!(".TP\n{key} (default: {default})\n{meaning}\n")
                }
                [key, .., meaning] => page += &format!(".TP\n{key}\n{meaning}\n"),
                _ => {}
            },
            _ => {}
        }
    }
    page + FOOT
}
