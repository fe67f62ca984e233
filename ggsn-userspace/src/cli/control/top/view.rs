//! Draws the screen of `ggsn top`.

use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length, Min},
        Layout, Rect,
    },
    style::{Color, Style, Stylize},
    symbols::Marker,
    text::{Line, Span},
    widgets::{Axis, Block, Chart, Dataset, GraphType, Paragraph, Row, Table},
};

use super::history::{History, Point, Rates};
use crate::{
    cli::print::{self, or_dash, scaled},
    manage::model::{ApnState, Status},
};

/// A line of a chart: its name, its colour, and its value in a point.
type Series = (&'static str, Color, fn(&Point) -> f64);

pub fn draw(frame: &mut Frame, history: &History, error: Option<&str>) {
    let History { status, latest, .. } = history;
    let lists = latest
        .drops
        .len()
        .max(latest.pools.len())
        .clamp(1, (frame.area().height / 5).max(1).into());
    let [head, charts, middle, talkers] =
        Layout::vertical([Length(2), Fill(1), Length(lists as u16 + 3), Fill(1)])
            .areas(frame.area());
    frame.render_widget(Paragraph::new(vec![title(status, latest), alarms(status, error)]), head);

    let [left, right] = Layout::horizontal([Fill(3), Fill(2)]).areas(charts);
    let traffic: [Series; 2] =
        [("up", Color::Cyan, |point| point.uplink), ("down", Color::Green, |point| point.downlink)];
    chart(frame, left, history, traffic, ("bit/s", 1000.0));
    let signalling: [Series; 2] = [
        ("activated", Color::Green, |point| point.activations),
        ("refused", Color::Red, |point| point.refusals),
    ];
    chart(frame, right, history, signalling, ("/s", 2.0));

    let [left, right] = Layout::horizontal([Fill(1), Fill(1)]).areas(middle);
    frame.render_widget(drops(latest), left);
    frame.render_widget(pools(latest), right);
    frame.render_widget(busiest(latest), talkers);
}

fn title(status: &Status, rates: &Rates) -> Line<'static> {
    let packets = scaled(rates.uplink.packets + rates.downlink.packets, "");
    let words = format!(
        " {}, {} of {} contexts, {packets} packets/s ({} slow path)",
        status.datapath,
        status.contexts,
        status.max_contexts,
        scaled(rates.slow_path, "")
    );
    Line::from(vec!["ggsn".bold(), words.into(), "  q quits".dim()])
}

fn alarms(status: &Status, error: Option<&str>) -> Line<'static> {
    let servers = status.radius.servers.iter().filter(|server| !server.up);
    let closed = status.apns.iter().filter(|apn| apn.state != ApnState::Open);
    let general = [
        error.map(print::plain),
        status.store_fails.then(|| "the store cannot be written".into()),
        (status.paths_down > 0)
            .then(|| format!("{} down", print::counted(status.paths_down, "path"))),
        status.reload_error.as_ref().map(|_| "the last reload was refused".into()),
    ];
    let all: Vec<String> = (general.into_iter().flatten())
        .chain(servers.map(|server| format!("RADIUS {} is down", server.address)))
        .chain(
            status
                .diameter
                .peers
                .iter()
                .filter(|peer| !peer.up)
                .map(|peer| format!("Diameter {} is down", peer.host)),
        )
        .chain(closed.map(|apn| format!("{} is {}", apn.name, apn.state.name())))
        .collect();
    all.join("; ").red().bold().into()
}

/// `least` is the lowest that the top of the scale may be.
fn chart(
    frame: &mut Frame,
    area: Rect,
    history: &History,
    series: [Series; 2],
    (unit, least): (&str, f64),
) {
    // A cell has two dots across, and a second takes one.
    let seconds = f64::from((area.width.saturating_sub(10) * 2 / 30).clamp(1, 20) * 30);
    let shown = || {
        history
            .points
            .iter()
            .map(|point| (-(history.at - point.at).as_secs_f64(), point))
            .filter(|(x, _)| -x <= seconds)
    };
    let lines =
        series.map(|(.., value)| shown().map(|(x, point)| (x, value(point))).collect::<Vec<_>>());
    let highest = lines.iter().flatten().map(|&(_, y)| y).fold(least, f64::max);
    let decade = 10f64.powf(highest.log10().floor());
    let top = (highest / decade).ceil() * decade;

    let mut title = Vec::new();
    let mut datasets = Vec::new();
    for ((name, colour, value), line) in series.into_iter().zip(&lines) {
        let now = history.points.back().map_or(0.0, value);
        let now = if unit.starts_with('/') { scaled(now, "") + unit } else { scaled(now, unit) };
        title.push(Span::styled(format!(" {name} {now} "), colour));
        datasets.push(
            Dataset::default()
                .marker(Marker::Braille)
                .graph_type(GraphType::Line)
                .style(colour)
                .data(line),
        );
    }
    let chart = Chart::new(datasets)
        .block(Block::bordered().title(title))
        .x_axis(
            Axis::default()
                .bounds([-seconds, 0.0])
                .labels([format!("-{seconds} s"), "now".into()])
                .dim(),
        )
        .y_axis(Axis::default().bounds([0.0, top]).labels(["0".into(), scaled(top, "")]).dim());
    frame.render_widget(chart, area);
}

fn framed<'a, const N: usize>(
    table: Table<'a>,
    title: &'a str,
    columns: [&'a str; N],
) -> Table<'a> {
    table.header(Row::new(columns).bold()).block(Block::bordered().title(title))
}

fn drops(rates: &Rates) -> Table<'_> {
    let rows = rates.drops.iter().map(|row| {
        let style = if row.rate > 0.0 { Style::new().red() } else { Style::new() };
        Row::new([
            row.reason.clone(),
            row.path.clone(),
            scaled(row.rate, ""),
            scaled(row.total as f64, ""),
        ])
        .style(style)
    });
    framed(
        Table::new(rows, [Min(19), Length(4), Length(6), Length(6)]),
        " drops ",
        ["REASON", "PATH", "PER S", "TOTAL"],
    )
}

fn pools(rates: &Rates) -> Table<'_> {
    const BAR: usize = 10;
    let rows = rates.pools.iter().map(|pool| {
        let filled = (pool.share() * BAR as f64).round() as usize;
        let bar = format!(
            "{}{} {:3.0}%",
            "█".repeat(filled),
            "·".repeat(BAR - filled),
            100.0 * pool.share()
        );
        let style = if pool.share() >= 0.9 { Style::new().red() } else { Style::new() };
        Row::new([pool.apn.clone(), pool.family.into(), scaled(pool.used as f64, ""), bar])
            .style(style)
    });
    framed(
        Table::new(rows, [Fill(1), Length(4), Length(5), Length(15)]),
        " pools ",
        ["APN", "", "USED", ""],
    )
}

fn busiest(rates: &Rates) -> Table<'_> {
    let rows = rates.talkers.iter().map(|talker| {
        let context = &talker.context;
        let address =
            context.ipv4.map(|address| address.to_string()).or(context.ipv6_prefix.clone());
        let [up, down] = [talker.uplink, talker.downlink].map(|rate| scaled(rate.bits, "bit/s"));
        let packets = scaled(talker.uplink.packets + talker.downlink.packets, "");
        Row::new([context.imsi.clone(), context.apn.clone(), or_dash(address), up, down, packets])
    });
    let widths = [Length(15), Fill(2), Fill(3), Length(11), Length(11), Length(9)];
    framed(
        Table::new(rows, widths),
        " top talkers ",
        ["IMSI", "APN", "ADDRESS", "UP", "DOWN", "PACKETS/S"],
    )
}
