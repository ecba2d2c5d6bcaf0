//! `gt board`, which serves a live web page of the town on a loopback address.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::board::{self, BoardAccess};
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;

/// The arguments of `gt board`.
#[derive(Args)]
pub struct BoardArgs {
    /// The loopback address and port to listen on; port 0 picks any free port [default: 127.0.0.1:7878, if it is
    /// free]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_loopback_address)]
    listen: Option<SocketAddr>,
    /// Keep the access token in this file, so that the URL stays the same; the file is created if it is missing
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Also accept requests for this host name, such as that of your own proxy; may be repeated
    #[arg(long, value_name = "NAME", value_parser = parse_host_name)]
    allow_host: Vec<String>,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: BoardArgs, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town_unless_agent_cli()?;
    Context::open(town.clone())?;
    let listener = board::listen(args.listen)?;
    let access = BoardAccess::new(args.token_file.as_deref(), args.allow_host)?;
    let url = format!("http://{}/?token={}", listener.local_addr()?, access.token());
    if args.format.json {
        output::raw_line(json!({ "url": url }));
    } else {
        say!("{url}");
        say!(
            "Open that URL to see the town at {}. Anyone who has the URL can act as you. Press Ctrl-C to stop.",
            town.root().display()
        );
    }
    board::serve(town, listener, access)
}

fn parse_loopback_address(given: &str) -> Result<SocketAddr, String> {
    let (host, port) = given.rsplit_once(':').unwrap_or(("", given));
    let port = port.parse().map_err(|_| "write an address and a port, like 127.0.0.1:7878")?;
    let address = match host {
        "" | "localhost" => Some(IpAddr::V4(Ipv4Addr::LOCALHOST)),
        _ => host.trim_matches(['[', ']']).parse().ok().filter(IpAddr::is_loopback),
    };
    let refusal =
        "the board listens only on loopback; reach it from elsewhere with `ssh -L 7878:127.0.0.1:7878 HOST`";
    Ok(SocketAddr::new(address.ok_or(refusal)?, port))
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
