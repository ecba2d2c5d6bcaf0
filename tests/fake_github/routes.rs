//! The fake GitHub's routes, with paging and ETags.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{Answer, Pull, Repo, Rules, Ruleset, TOKEN_OWNER};

const UPGRADE: &str = "Upgrade to GitHub Pro or make this repository public to enable this feature.";
const NOT_ACCESSIBLE: &str = "Resource not accessible by personal access token";

type Query = HashMap<String, String>;

impl Answer {
    pub fn refusal(status: u16, message: &str) -> Answer {
        Answer { status, headers: Vec::new(), body: json!({ "message": message }) }
    }

    fn ok(body: Value) -> Answer {
        Answer { status: 200, headers: Vec::new(), body }
    }

    /// Returns the page of `items` that the query asks for. With `key`, the page is wrapped in an object that also has
    /// the total.
    fn page(items: Vec<Value>, key: Option<&str>, query: &Query) -> Answer {
        let number =
            |name: &str, default| query.get(name).map_or(default, |value| value.parse::<usize>().unwrap());
        let size = number("per_page", 30).min(100);
        let page = number("page", 1);
        let total = items.len();
        let items = Value::from_iter(items.into_iter().skip((page - 1) * size).take(size));
        let mut answer = Answer::ok(match key {
            Some(key) => json!({ "total_count": total, key: items }),
            None => items,
        });
        if page * size < total {
            answer.headers.push(("link", format!("<https://github.test/?page={}>; rel=\"next\"", page + 1)));
        }
        answer
    }
}

impl Repo {
    /// Carries out one request, and returns the reply. `target` is the path with its query.
    pub fn answer(&mut self, method: &str, target: &str, etag: Option<&str>, body: &Value) -> Answer {
        let decode = |text| percent_decode_str(text).decode_utf8().unwrap().into_owned();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let query = Query::from_iter(
            query.split('&').filter_map(|it| it.split_once('=')).map(|(a, b)| (decode(a), decode(b))),
        );
        if (method, path) == ("POST", "/graphql") {
            let is_mutation = body["query"].as_str().is_some_and(|it| it.contains("dequeuePullRequest"));
            return Answer::ok(if is_mutation { self.dequeue_json(body) } else { self.edits_json(body) });
        }
        let Some(route) = path.strip_prefix("/repos/").and_then(|path| path.strip_prefix(self.name)) else {
            return Answer::refusal(404, "Not Found");
        };
        let route = Vec::from_iter(route.split('/').skip(1).map(decode));
        let route = Vec::from_iter(route.iter().map(String::as_str));
        let answer =
            if method == "GET" { self.read(&route, &query) } else { self.write(method, &route, body) };
        let mut answer = answer.unwrap_or_else(|| Answer::refusal(404, "Not Found"));
        if (method, answer.status) == ("GET", 200) {
            let mut hasher = DefaultHasher::new();
            answer.body.hash(&mut hasher);
            let current = format!("W/\"{:x}\"", hasher.finish());
            if etag == Some(&current) {
                answer = Answer { status: 304, headers: Vec::new(), body: Value::Null };
            }
            answer.headers.push(("etag", current));
        }
        answer
    }

    fn read(&mut self, route: &[&str], query: &Query) -> Option<Answer> {
        Some(match *route {
            [] => Answer::ok(json!({
                "default_branch": self.default_branch, "allow_merge_commit": self.allows_merge_commit,
                "temp_clone_token": "CLONE", "full_name": self.name, "allow_squash_merge": self.allows_squash_merge,
            })),
            ["branches", name] => {
                let mut branch = json!({ "name": name, "commit": { "sha": self.history.tip(name)? } });
                if let Some(rules) = self.classic_on(name) {
                    branch["protection"] = json!({ "required_status_checks": rules.as_classic() });
                    branch["protection"]["required_status_checks"].as_object_mut()?.remove("strict");
                }
                Answer::ok(branch)
            }
            ["branches", _, "protection"] | ["rules", ..] if self.is_on_free_plan => {
                Answer::refusal(403, UPGRADE)
            }
            ["branches", name, "protection"] if self.may_administer => match self.classic_on(name) {
                Some(rules) => Answer::ok(json!({ "required_status_checks": rules.as_classic() })),
                None => self.history.tip(name).map(|_| Answer::refusal(404, "Branch not protected"))?,
            },
            ["rules", "branches", name] => {
                let rulesets = self.rulesets.iter().filter(|ruleset| ruleset.branch == name);
                let others = self.blocking_rules.iter().filter(|_| name == self.default_branch).cloned();
                Answer::page(rulesets.flat_map(Ruleset::as_rules).chain(others).collect(), None, query)
            }
            ["rulesets"] => {
                let listed =
                    self.rulesets.iter().enumerate().map(|(id, it)| json!({ "id": id, "name": it.name }));
                Answer::page(listed.collect(), None, query)
            }
            ["rulesets", id] => {
                let id = id.parse::<usize>().ok()?;
                Answer::ok(
                    json!({ "id": id, "enforcement": "active", "rules": self.rulesets.get(id)?.as_rules() }),
                )
            }
            ["labels"] => {
                Answer::page(self.labels.iter().map(|name| json!({ "name": name })).collect(), None, query)
            }
            ["contents", path] => {
                let id = path.strip_prefix("workflow-")?.strip_suffix(".yml")?.parse().ok()?;
                let content = BASE64_STANDARD.encode(self.workflows.get(&id)?.file);
                Answer::ok(json!({ "type": "file", "encoding": "base64", "content": content }))
            }
            ["commits", sha, "pulls"] => {
                let merged = self
                    .pulls
                    .iter()
                    .filter(|pull| pull.merged.as_ref().is_some_and(|(_, commit)| commit == sha));
                let mut listed = Vec::from_iter(merged.map(|pull| self.pull_summary_json(pull)));
                listed.iter_mut().for_each(|pull| pull["merge_commit_sha"] = json!(sha));
                Answer::page(listed, None, query)
            }
            ["commits", _, "check-runs"] if !self.may_read_checks => Answer::refusal(403, NOT_ACCESSIBLE),
            ["commits", sha, "check-runs"] => {
                Answer::page(self.check_runs_json(sha), Some("check_runs"), query)
            }
            ["commits", sha, "status"] => {
                let statuses = self.statuses.iter().filter(|status| status.sha == sha);
                let statuses =
                    statuses.map(|status| json!({ "context": status.context, "state": status.state }));
                Answer::page(statuses.collect(), Some("statuses"), query)
            }
            ["actions", "runs", ..] if !self.may_read_actions => Answer::refusal(403, NOT_ACCESSIBLE),
            ["actions", "runs", id, "jobs"] => {
                Answer::page(self.jobs_json(id.parse().ok()?), Some("jobs"), query)
            }
            ["actions", "runs"] if query.contains_key("event") => {
                Answer::page(self.workflow_runs_for(&query["event"]), Some("workflow_runs"), query)
            }
            ["actions", "runs"] => {
                Answer::page(self.workflow_runs_json(&query["head_sha"]), Some("workflow_runs"), query)
            }
            ["compare", range] => {
                let (base, head) = range.split_once("...")?;
                Answer::ok(json!({ "behind_by": self.history.distance(base, head)? }))
            }
            ["pulls"] => {
                let owner = self.name.split('/').next()?;
                let is_listed = |pull: &&Pull| {
                    query.get("base").is_none_or(|base| pull.base == *base)
                        && query.get("head").is_none_or(|head| *head == format!("{owner}:{}", pull.branch))
                        && (query["state"] == "all" || !pull.is_closed)
                };
                let pulls = self.pulls.iter().rev().filter(is_listed);
                Answer::page(pulls.map(|pull| self.pull_summary_json(pull)).collect(), None, query)
            }
            ["pulls", number] => {
                let index = self.index_of(number)?;
                let answer = Answer::ok(self.pull_json(&self.pulls[index]));
                self.pulls[index].computing_for = self.pulls[index].computing_for.saturating_sub(1);
                answer
            }
            ["pulls", number, "reviews"] => {
                let bare = self.pulls[self.index_of(number)?].reviews.iter();
                let bare = bare.map(|(by, state)| json!({ "user": { "login": by }, "state": state }));
                Answer::page(
                    bare.chain(self.comments_json(number, |it| it.review.is_some())).collect(),
                    None,
                    query,
                )
            }
            ["pulls", _, "commits"] => Answer::page(
                vec![json!({ "commit": { "verification": { "verified": false } } })],
                None,
                query,
            ),
            ["pulls", _, "merge-async", _] => Answer::ok(
                json!({ "status": "enqueued", "details": { "message": "It is in the merge queue." } }),
            ),
            ["issues", number, "timeline"] => {
                let events = self.pulls[self.index_of(number)?].timeline.iter();
                Answer::page(
                    events.map(|(event, by)| json!({ "event": event, "actor": { "login": by } })).collect(),
                    None,
                    query,
                )
            }
            ["pulls", number, "comments"] => {
                Answer::page(self.comments_json(number, |it| it.path.is_some()), None, query)
            }
            ["issues"] => Answer::page(self.open_issues_json(query.get("labels")), None, query),
            ["issues", number] => Answer::ok(self.issue(number.parse().ok()?)?.clone()),
            ["issues", number, "events"] => Answer::page(self.events_json(number.parse().ok()?), None, query),
            ["issues", number, "comments"] => Answer::page(
                self.comments_json(number, |it| it.path.is_none() && it.review.is_none()),
                None,
                query,
            ),
            ["collaborators", login, "permission"] => Answer::ok(
                json!({ "permission": if self.writers.contains(&login) { "write" } else { "read" } }),
            ),
            ["check-runs", id, "annotations"] => Answer::ok(
                json!([{ "path": "src/tax.rs", "start_line": 7, "message": format!("run {id} objects") }]),
            ),
            _ => return None,
        })
    }

    fn write(&mut self, method: &str, route: &[&str], body: &Value) -> Option<Answer> {
        let created = |body| Answer { status: 201, ..Answer::ok(body) };
        Some(match (method, route) {
            ("PUT", ["pulls", number, "merge"]) => self.merge(self.index_of(number)?, body),
            ("PUT", ["pulls", number, "merge-async"]) => self.enqueue(number.parse().ok()?, body),
            ("POST", ["actions", "runs", id, "rerun-failed-jobs"]) if self.may_read_actions => {
                self.rerun_failed_jobs(id.parse().ok()?);
                created(json!({}))
            }
            ("POST", ["labels"]) => {
                self.labels.push(body["name"].as_str()?.into());
                created(json!({ "name": body["name"] }))
            }
            ("PUT", ["rulesets", id]) if self.may_administer => {
                self.rulesets.get_mut(id.parse::<usize>().ok()?)?.rules = parse_rules(body)?;
                Answer::ok(json!({}))
            }
            ("POST", ["issues"]) if !self.has_issues => {
                Answer::refusal(410, "Issues has been disabled in this repository.")
            }
            ("POST", ["issues"]) => {
                self.open_issue(body["title"].as_str()?, body["body"].as_str()?, &[]);
                created(self.issues.last()?.clone())
            }
            ("PATCH", ["issues", number]) => {
                let issue = self.issue(number.parse().ok()?)?;
                issue["state"] = body["state"].clone();
                Answer::ok(issue.clone())
            }
            ("POST", ["issues", number, "comments"]) => {
                self.add_comment(number.parse().ok()?, TOKEN_OWNER, body["body"].as_str()?);
                created(json!({ "body": body["body"] }))
            }
            ("PATCH", ["pulls", number]) => {
                let index = self.index_of(number)?;
                self.pulls[index].body = body["body"].as_str()?.into();
                Answer::ok(self.pull_json(&self.pulls[index]))
            }
            ("POST", ["pulls"]) => {
                let [branch, base, title, body] =
                    ["head", "base", "title", "body"].map(|key| body[key].as_str().unwrap().to_owned());
                let is_duplicate = self.pulls.iter().any(|pull| pull.branch == branch && !pull.is_closed);
                if is_duplicate || self.history.tip(&branch).is_none() {
                    return Some(Answer::refusal(422, "Validation Failed"));
                }
                self.pulls.push(Pull { branch, base, title, body, ..Pull::default() });
                created(self.pull_json(self.pulls.last()?))
            }
            ("POST", ["rulesets"]) if self.is_on_free_plan => Answer::refusal(403, UPGRADE),
            ("POST", ["rulesets"]) if self.may_administer => {
                if self.rulesets.iter().any(|ruleset| body["name"] == ruleset.name) {
                    let body = json!({ "message": "Validation Failed", "errors": [{ "message": "Name must be unique" }] });
                    return Some(Answer { status: 422, ..Answer::ok(body) });
                }
                self.rulesets.extend(parse_ruleset(body));
                created(json!({ "name": body["name"] }))
            }
            _ => return None,
        })
    }

    fn merge(&mut self, index: usize, body: &Value) -> Answer {
        let pull = self.pulls[index].clone();
        let head = self.tip(&pull.branch);
        if !body["sha"].is_null() && body["sha"] != head {
            return Answer::refusal(409, "Head branch was modified. Review and try the merge again.");
        }
        if pull.is_draft
            || self.has_merge_queue()
            || !["clean", "unstable"].contains(&self.mergeable_state(&pull))
        {
            return Answer::refusal(405, "Pull Request is not mergeable");
        }
        let is_merge_commit = body["merge_method"].as_str().is_none_or(|method| method == "merge");
        if is_merge_commit && !self.allows_merge_commit {
            return Answer::refusal(405, "Merge commits are not allowed on this repository.");
        }
        let commit = self.land(index, is_merge_commit || body["merge_method"] == "rebase");
        Answer::ok(json!({ "merged": true, "sha": commit, "message": "Pull Request successfully merged" }))
    }

    /// Merges a pull request, and returns the new commit. That has the pull request's files only if `keeps_head`.
    pub fn land(&mut self, index: usize, keeps_head: bool) -> String {
        let pull = self.pulls[index].clone();
        let head = self.tip(&pull.branch);
        let commit = self.history.commit(&pull.base, &Vec::from_iter(keeps_head.then(|| head.clone())));
        self.pulls[index].is_closed = true;
        self.pulls[index].merged = Some((head, commit.clone()));
        if pull.base == self.default_branch {
            self.close_issues_named_in(&pull.body);
        }
        commit
    }

    fn classic_on(&self, branch: &str) -> Option<&Rules> {
        self.classic.as_ref().filter(|_| branch == self.default_branch && !self.is_on_free_plan)
    }

    fn index_of(&self, number: &str) -> Option<usize> {
        number.parse::<usize>().ok()?.checked_sub(1).filter(|index| *index < self.pulls.len())
    }
}

/// Parses the required checks in a request's body.
fn parse_rules(body: &Value) -> Option<Rules> {
    let rule = body["rules"].as_array()?.iter().find(|rule| rule["type"] == "required_status_checks")?;
    let check =
        |check: &Value| Some((check["context"].as_str()?.to_owned(), check["integration_id"].as_i64()));
    Some(Rules {
        strict: rule["parameters"]["strict_required_status_checks_policy"] == true,
        checks: rule["parameters"]["required_status_checks"].as_array()?.iter().filter_map(check).collect(),
    })
}

/// Parses the ruleset in a request's body. Returns `None` if the ruleset would have no effect.
fn parse_ruleset(body: &Value) -> Option<Ruleset> {
    let branch = body["conditions"]["ref_name"]["include"][0].as_str()?.strip_prefix("refs/heads/")?.into();
    let ruleset = Ruleset {
        name: body["name"].as_str()?.into(),
        branch,
        rules: parse_rules(body)?,
        merge_queue: false,
    };
    (body["enforcement"] == "active").then_some(ruleset)
}
