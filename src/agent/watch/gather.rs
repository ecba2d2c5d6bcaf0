//! Gathering the facts and the settings on which the watch decides, as plain data.

use std::time::Duration;

use anyhow::Result;

use super::progress;
use crate::address::DEACON;
use crate::agent::delivery::queue;
use crate::agent::delivery::typing::{self, PendingPaste};
use crate::agent::model::definition::Definition;
use crate::agent::model::turns::{Turn, TurnEnd, TurnOutcome};
use crate::agent::observe::cli::{CliSnapshot, LOADS_WITHIN};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::question::Question;
use crate::agent::rules::verdict::{CliProcess, SCREEN_LAGS_BY};
use crate::agent::rules::watch::follow_up;
use crate::agent::rules::watch::input::{Keyboard, QuestionIdentity, WatchInput, WatchPolicy};
use crate::context::Context;
use crate::os::moment::Moment;
use crate::runtime::screen::Input;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::town::config::RestartWhen;

/// How long after pressing a key a person is taken to be still at the terminal.
const PRESENT_FOR: Duration = Duration::from_secs(60);
/// How long after the start of a tool call the hook about its approval may still be running.
const HOOK_ANSWERS_WITHIN: Duration = Duration::from_secs(8);

/// Collects the settings that say what the watch may do to this agent.
pub fn policy(context: &Context, agent: &AgentSnapshot, definition: &Definition) -> WatchPolicy {
    let settings = &context.config.settings;
    let cli = agent.as_cli_snapshot();
    WatchPolicy {
        stall_after: definition.stall_after,
        recovery: settings.recovery,
        hold: settings.restart.hold,
        is_always_needed: agent.address == DEACON,
        may_restart: definition.restart != RestartWhen::Never
            && definition.stall_after.is_some()
            && !agent.is_adopted(),
        may_hand_off: definition.driven().is_some() && !agent.is_adopted(),
        trusts_folder: definition.cli.as_ref().is_some_and(|cli| cli.trust_folder)
            || (definition.dir_is_ours
                && cli.is_some_and(|cli| cli.subject.runtime.own_folder.answers_trust)),
        can_compact: cli.is_some_and(|cli| cli.subject.runtime.input.compact.is_some()),
    }
}

/// Collects the facts about the agent. Signs of progress are measured only while it is busy and can stall.
pub fn input(
    context: &Context,
    observer: &Observer,
    agent: &AgentSnapshot,
    now: Moment,
) -> Result<WatchInput> {
    let is_question_unsure = agent.as_cli_snapshot().and_then(unsure_question_age).is_some();
    let state = if is_question_unsure && agent.over_budget.is_none() {
        State::Working
    } else {
        agent.observed_state()
    };
    let address = &agent.address;
    let mut input = WatchInput {
        run: agent.run_name(),
        state,
        is_busy: state == State::Running,
        is_adopted: agent.is_adopted(),
        last_turn_done_at: agent
            .last_turn
            .as_ref()
            .filter(|end| end.outcome == TurnOutcome::Done)
            .map(|end| end.ended_at),
        ..WatchInput::default()
    };
    if let Some(cli) = agent.as_cli_snapshot() {
        add_cli_facts(&mut input, cli);
        let paste = context.store.get::<PendingPaste>(address)?;
        input.newest_nudge = queue::waiting(context, address)?.iter().map(|nudge| nudge.id).max();
        input.has_queue = paste.is_some() || input.newest_nudge.is_some();
        input.shows_own_paste = paste.is_some_and(|paste| paste.is_in_box(cli));
        input.has_unannounced_mail = queue::unannounced(context, address)?.is_some();
        input.is_menu_of_person = is_menu_of_person(cli);
        input.submit_failed = typing::failed_to_submit(context, cli)?;
    }
    let stall_after = agent.definition.as_ref().and_then(|definition| definition.stall_after);
    if let Some(stall_after) = stall_after.filter(|_| input.is_busy && agent.pid().is_some()) {
        input.signs = progress::measure(context, observer.process_tree()?, agent, stall_after, now)?;
    }
    Ok(input)
}

/// Adds the facts that come from an agent CLI's screen and reports.
fn add_cli_facts(input: &mut WatchInput, cli: &CliSnapshot) {
    let activity = &cli.activity;
    let screen = cli.screen.as_ref();
    input.detail = cli.verdict.detail;
    input.is_busy = input.is_busy || cli.is_busy();
    // The Deacon's open call is its patrol, which costs nothing, and which may be this very process.
    let is_patrolling = cli.subject.address == DEACON && activity.turns.has_own_open_call();
    let has_own_turn = cli.screen.is_none() || !activity.turns.has_only_subagents_left();
    input.is_spending = cli.is_busy() && has_own_turn && !cli.is_ending_turn() && !is_patrolling;
    input.keyboard = match screen.map(|screen| &screen.input) {
        None => Keyboard::None,
        Some(Input::Empty) => Keyboard::Free,
        Some(Input::Absent) if input.detail == Detail::Looping => Keyboard::Free,
        Some(Input::Absent | Input::Draft(_)) => Keyboard::NotOurs,
    };
    input.offers_trust =
        screen.is_some_and(|screen| screen.state == State::Dialog && screen.steps_to_choice.is_some());
    input.question = matches!(input.state, State::Approval | State::Dialog).then(|| question_identity(cli));
    input.reset = (input.state == State::RateLimited).then(|| cli.reset()).flatten();
    input.turn = match screen.and_then(|screen| screen.last_message.as_ref()) {
        _ if activity.has_hooks() => activity.prompts.to_string(),
        Some(message) if !activity.has_reports() => crate::text::fingerprint(&message.replace(' ', "")),
        Some(_) | None => activity.turns.turns_begun.to_string(),
    };
    input.turns_done = activity.has_reports().then_some(activity.turns.turns_done);
    input.is_busy_after_turn =
        cli.is_ending_turn() || (cli.is_busy() && !activity.turns.subagents.is_empty());
    input.steps = activity.turns.steps;
    input.repetition = activity.turns.repetition().map(|repetition| repetition.kind);
    input.permanent_error = cli.permanent_failure().map(|failure| failure.message.clone());
    input.is_suspended = cli.process == CliProcess::Suspended;
}

/// Identifies the open question. One whose options cannot be read is told from the next by the count of tool calls.
fn question_identity(cli: &CliSnapshot) -> QuestionIdentity {
    match &cli.question {
        Some(Question { request, shown, ask, .. }) => {
            QuestionIdentity { request: request.clone(), shown: shown.clone(), is_hooked: ask.is_some() }
        }
        None => {
            QuestionIdentity { request: cli.subject.progress(&cli.activity), ..QuestionIdentity::default() }
        }
    }
}

/// Returns true if the CLI's status file says that it waits for a person.
fn status_file_is_waiting(cli: &CliSnapshot) -> bool {
    cli.report.as_ref().and_then(|report| report.state).is_some_and(State::is_waiting)
}

/// Returns true if the CLI shows a dialog that is no question of its turn's, and somebody who is looking at it has just
/// pressed a key.
fn is_menu_of_person(cli: &CliSnapshot) -> bool {
    let turns = &cli.activity.turns;
    let is_question = turns.is_asking() || (status_file_is_waiting(cli) && turns.turn != Turn::Over);
    cli.verdict.state == State::Dialog
        && !is_question
        && cli.time_since_key().is_some_and(|time| time < PRESENT_FOR)
}

/// Returns true if the screen has just begun to show a dialog that has no options, and that no report confirms. A screen
/// that is garbled by a resize, or only half drawn, can look like that.
pub fn shows_doubtful_dialog(agent: &AgentSnapshot) -> bool {
    let is_known = agent.current_watch().is_some_and(|watch| watch.reported_state() == State::Dialog);
    agent.as_cli_snapshot().filter(|_| !is_known).is_some_and(|cli| {
        cli.verdict.state == State::Dialog
            && cli.verdict.detail == Detail::None
            && cli.question.is_none()
            && !(status_file_is_waiting(cli) || cli.activity.turns.is_asking())
    })
}

/// Returns the latest end of a turn that has no event yet, and is sure to stand. A hook reports an end before the CLI
/// knows whether the user's own stop hook will refuse it.
pub fn latest_sure_end(cli: &CliSnapshot) -> Option<&TurnEnd> {
    let turns = &cli.activity.turns;
    let may_be_refused = cli.is_ending_turn() && turns.background.is_empty();
    let is_in_doubt =
        |end: &TurnEnd| may_be_refused && end.outcome == TurnOutcome::Done && Some(end) == turns.last_end();
    turns.unrecorded_ends().filter(|end| !is_in_doubt(end)).last()
}

/// Returns the age of a question that it is too early to report.
fn unsure_question_age(cli: &CliSnapshot) -> Option<Duration> {
    undrawn_question_age(cli).or_else(|| refusable_approval_age(cli))
}

/// Returns the age of an approval that `gt`'s hook may be about to refuse. Claude Code draws the question while that
/// hook is still running.
fn refusable_approval_age(cli: &CliSnapshot) -> Option<Duration> {
    let is_unconfirmed = cli.verdict.state == State::Approval && !cli.activity.turns.is_asking();
    let age = cli.at.since(cli.activity.last_mixed_call.filter(|_| is_unconfirmed)?);
    Some(age).filter(|age| *age < HOOK_ANSWERS_WITHIN)
}

/// Returns how long ago the status file announced a question that the screen is still to draw. An alert waits for the
/// screen, because only that has the question's words.
fn undrawn_question_age(cli: &CliSnapshot) -> Option<Duration> {
    let is_undrawn = cli.verdict.source == "status" && cli.verdict.state.is_waiting();
    let age = cli.at.wall_since(cli.report.as_ref().filter(|_| is_undrawn)?.written);
    Some(age).filter(|age| *age < SCREEN_LAGS_BY)
}

/// Returns how soon the CLI should be checked again, if this check has come too early to show what it reported.
pub fn follow_up_in(cli: &CliSnapshot) -> Option<Duration> {
    let turns = &cli.activity.turns;
    let state = cli.verdict.state;
    let is_shown_busy = cli.screen.as_ref().is_none_or(|screen| screen.state == State::Working);
    let is_unconfirmed = match turns.turn {
        _ if matches!(state, State::Approval | State::Dialog) => false,
        _ if turns.is_asking() => true,
        Turn::Over => cli.is_busy() && turns.subagents.is_empty(),
        Turn::Open | Turn::Asking => !is_shown_busy || cli.transcript().is_some_and(|path| !path.exists()),
    };
    let is_young = cli.subject.run.as_ref().is_some_and(|run| cli.at.since(run.started) < LOADS_WITHIN);
    let age = turns.last_change().map(|at| cli.at.wall_since(at));
    follow_up::wait(
        unsure_question_age(cli).or(age.filter(|_| is_unconfirmed)),
        is_young && turns.turns_begun == 0 && !is_shown_busy,
    )
}
