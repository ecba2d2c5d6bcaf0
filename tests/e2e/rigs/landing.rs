//! Tests of races at the moment of a merge, and of replies that leave it unclear whether the merge happened.

use serde_json::json;

use super::fake_github::Answer;
use super::server::Fault;
use super::{Shop, pass_checks};
use crate::harness::*;

#[test]
fn a_push_after_the_final_check_is_not_merged() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.github.intercept(move |repo, line| {
        line.starts_with("PUT").then(|| repo.update_branch(number));
        None
    });
    assert_has(shop.merge(number, &[])["reasons"].to_string(), "409: Head branch was modified");
    assert_eq!(shop.github.with(|repo| repo.pull(number).merged.clone()), None);
    shop.github.stop_intercepting();
    shop.assert_allowed(shop.ready_pull());
}

#[test]
fn a_move_of_the_base_or_a_pause_during_the_reading_is_seen() {
    let shop = Shop::new("");
    shop.github.intercept(|repo, line| {
        line.ends_with("/reviews").then(|| repo.history.commit("main", &[]));
        None
    });
    shop.assert_refused(shop.ready_pull(), "changed while it was being checked");

    let switch = shop.town.root.join(".runtime/paused.json");
    shop.github.intercept(move |_, line| {
        line.ends_with("/reviews").then(|| std::fs::write(&switch, r#"{"paused": true}"#).unwrap());
        None
    });
    shop.assert_refused(shop.ready_pull(), "paused");
}

#[test]
fn a_merge_whose_reply_is_lost_is_read_back_and_not_sent_again() {
    let shop = Shop::new("");
    shop.github.intercept(|_, line| {
        line.starts_with("PUT").then(|| Fault::Afterwards(Answer::refusal(504, "Timeout")))
    });
    assert_eq!(shop.merge(shop.ready_pull(), &[])["merged"], true);
    assert_eq!((shop.github.requests("PUT").len(), shop.town.events("merge.merged").len()), (1, 1));
}

#[test]
fn an_unclear_merge_that_does_not_show_holds_back_the_others_but_may_be_tried_again() {
    let shop = Shop::new("");
    let first = shop.ready_pull();
    let second = shop.ready_pull();
    shop.github.intercept(|_, line| {
        line.starts_with("PUT").then(|| Fault::Instead(Answer::refusal(502, "Bad Gateway")))
    });
    assert_has(shop.merge(first, &[])["reasons"].to_string(), "does not show as merged");
    shop.github.stop_intercepting();
    shop.assert_refused(second, "whether the merge of pull request 1 went through");
    assert_eq!((&shop.merge(first, &[])["merged"], shop.github.requests("PUT").len()), (&json!(true), 2));
}

#[test]
fn a_merge_whose_sender_is_killed_is_settled_by_the_patrol() {
    let shop = Shop::new("");
    let first = shop.ready_pull();
    let second = shop.ready_pull();
    shop.github.intercept(|_, line| line.starts_with("PUT").then_some(Fault::Held));
    let sender = shop.town.spawn(shop.town.command(&["merge", "shop", &first.to_string()]));
    shop.town.wait_until("the merge request", || shop.github.requests("PUT").len() == 1);
    drop(sender);
    shop.assert_refused(second, "whether the merge of pull request 1 went through");

    shop.github.stop_intercepting();
    shop.town.wait_until("the late merge", || shop.github.requests("PUT")[0].status == 200);
    shop.patrol();
    assert_eq!(shop.town.event("merge.merged")["pr"], first);
    shop.assert_refused(second, "behind");
}

#[test]
fn racing_merges_go_one_at_a_time_so_each_lands_on_the_base_that_it_was_tested_with() {
    let shop = Shop::new("");
    let numbers = [(); 4].map(|()| shop.ready_pull());
    let verdicts = std::thread::scope(|scope| {
        numbers
            .map(|number| (number, &shop))
            .map(|(number, shop)| scope.spawn(move || shop.merge(number, &[])))
            .map(|it| it.join().unwrap())
    });
    let (merged, refused): (Vec<_>, Vec<_>) = verdicts.iter().partition(|verdict| verdict["merged"] == true);
    assert_eq!((merged.len(), shop.github.requests("PUT").len()), (1, 1));
    refused.iter().for_each(|verdict| assert_has(verdict["reasons"].to_string(), "behind"));

    let next = refused[0]["pr"].as_u64().unwrap() as u32;
    shop.github.with(|repo| (repo.update_branch(next), pass_checks(repo, next)));
    assert_eq!(shop.merge(next, &[])["merged"], true);
}
