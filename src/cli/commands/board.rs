//! `gt board`, which serves a live web page of the town on a loopback address, or prints the address of the one that is
//! running.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::Args;
use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;
use serde_json::json;

use crate::agent::model::caller::Caller;
use crate::board::{self, BoardAccess};
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::board_keeper;
use crate::town::config::board::{BoardSettings, parse_loopback_address};

/// The arguments of `gt board`.
#[derive(Args)]
pub struct BoardArgs {
    /// The loopback address and port to listen on; port 0 picks any free port [default: board.listen in town.toml, else
    /// 127.0.0.1:7878 if it is free]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_loopback_address)]
    listen: Option<SocketAddr>,
    /// Keep the access token in this file, so that the URL stays the same; the file is created if it is missing
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Also accept requests for this host name, such as that of your own proxy; may be repeated
    #[arg(long, value_name = "NAME", value_parser = parse_host_name)]
    allow_host: Vec<String>,
    /// Also print the URL as a QR code, for your phone
    #[arg(long, conflicts_with = "json")]
    qr: bool,
    /// Serve the board that town.toml sets up, until its settings change or standard input closes
    #[arg(long, hide = true)]
    for_daemon: bool,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: BoardArgs, town_arg: &TownArg) -> Result<()> {
    let context = Context::open(town_arg.town_unless_agent_cli()?)?;
    let Context { town, config, .. } = &context;
    let settings = &config.settings.board;
    if args.for_daemon {
        return board::serve_for_daemon(town.clone(), config.clone());
    }
    if let Some(problem) = &config.problem {
        output::warn(&format!("town.toml is invalid, so the last good settings are used: {problem}"));
    }
    let has_own_settings = args.listen.is_some() || args.token_file.is_some() || !args.allow_host.is_empty();
    let configured = settings.listen().filter(|_| !has_own_settings);
    let token_file = match configured {
        Some(_) => {
            // Whoever has the lasting token can answer approvals.
            Caller::find(town).check_is_no_agent(town).context("only a person may have the board's token")?;
            Some(town.board_token_file())
        }
        None => args.token_file.clone(),
    };
    let hosts = args.allow_host.iter().cloned().chain(settings.host()).collect();
    // The wait comes first, since a board that is starting may have yet to write the token.
    let served_at = configured.filter(|address| board_keeper::is_served(town, *address));
    let access = BoardAccess::new(token_file.as_deref(), hosts)?;
    if let Some(address) = served_at {
        return print_urls(&args, settings, address, &access, "The board is running already.");
    }
    let _serving = configured.map(|_| town.lock("board")).transpose()?;
    let listener = board::listen(args.listen.or(configured))?;
    print_urls(&args, settings, listener.local_addr()?, &access, "Press Ctrl-C to stop.")?;
    board::serve(town.clone(), listener, access)
}

fn print_urls(
    args: &BoardArgs,
    settings: &BoardSettings,
    address: SocketAddr,
    access: &BoardAccess,
    last: &str,
) -> Result<()> {
    let with_token = |base: &str| format!("{base}?token={}", access.token());
    let url = with_token(&format!("http://{address}/"));
    let remote_url = settings.url().map(with_token).filter(|remote| *remote != url);
    if args.format.json {
        output::raw_line(json!({ "url": url, "remote_url": remote_url }));
        return Ok(());
    }
    say!("{url}");
    remote_url.iter().for_each(|url| say!("{url}"));
    if args.qr {
        print_qr_code(remote_url.as_ref().unwrap_or(&url))?;
        if remote_url.is_none() {
            output::warn(
                "a phone reaches this address only through an SSH tunnel; for any other way, set board.url",
            );
        }
    }
    say!("Open the URL to see the town. Anyone who has the URL can act as you. {last}");
    Ok(())
}

/// Prints `url` as a QR code. Its light modules are the ones that are drawn, as suits a dark terminal. Where colours are
/// allowed, they make it so on any terminal.
fn print_qr_code(url: &str) -> Result<()> {
    let code = QrCode::new(url).ok().context("the URL does not fit into a QR code")?;
    let drawing = code.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build();
    for line in drawing.lines() {
        output::raw_line(if output::wants_colour() {
            format!("\x1b[97;40m{line}\x1b[0m")
        } else {
            line.into()
        });
    }
    Ok(())
}

fn parse_host_name(given: &str) -> Result<String, String> {
    let is_name =
        !given.is_empty() && given.chars().all(|it| it.is_ascii_alphanumeric() || ".-".contains(it));
    if is_name {
        Ok(given.to_lowercase())
    } else {
        Err("write only the name, with no scheme, port or wildcard".into())
    }
}
