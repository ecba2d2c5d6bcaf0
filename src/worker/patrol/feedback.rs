//! The text that an agent is given to read: the issue, comments by people with write access, and CI's output.

use std::collections::{BTreeMap, BTreeSet};

use crate::github::comments::{Comment, User};
use crate::github::issues::Issue;
use crate::github::pulls::Review;
use crate::github::{GitHub, Result, markdown};
use crate::rig::checks::{self, CiCheck};
use crate::rig::gate::Reason;
use crate::text;
use crate::worker::model::comments;
use crate::worker::model::work::Work;
use crate::worker::step::verification::OUTPUT_SHOWN;

const CHECKS_SHOWN: usize = 5;

/// The comments and review findings on a pull request that have yet to be addressed.
#[derive(Default)]
pub struct Feedback {
    /// The open comments, under keys that are unique across reviews, line comments and conversation comments.
    comments: BTreeMap<String, Comment>,
    /// The findings of the automatic review.
    findings: Option<String>,
    /// Whether a person with write access has approved the change since the agent last altered it.
    pub is_approved: bool,
}

/// A cache of who has write access, so that GitHub is asked only once about each person.
struct Writers<'a> {
    github: &'a GitHub<'a>,
    known: BTreeMap<String, bool>,
}

impl Writers<'_> {
    fn is_author_of(&mut self, comment: &Comment) -> Result<bool> {
        let Some(login) = comment.user.as_ref().map(|user| &user.login) else { return Ok(false) };
        if !self.known.contains_key(login) {
            self.known.insert(
                login.clone(),
                may_write(self.github, comment.user.as_ref(), &comment.author_association)?,
            );
        }
        Ok(self.known[login])
    }

    /// The reviews that approve the current change, and are the latest verdict of a person with write access.
    fn approvals<'r>(&mut self, reviews: &'r [Review], work: &Work) -> Result<Vec<&'r Review>> {
        let verdicts = reviews.iter().filter(|it| !["COMMENTED", "PENDING"].contains(&it.state.as_str()));
        let mut approvals = Vec::new();
        for review in BTreeMap::from_iter(verdicts.map(|it| (author(&it.comment), it))).into_values() {
            let is_current = review.commit_id.as_ref().is_some_and(|commit| work.heads.contains(commit));
            if review.state == "APPROVED" && is_current && self.is_author_of(&review.comment)? {
                approvals.push(review);
            }
        }
        Ok(approvals)
    }

    /// Whether `comment` has visible text from a person with write access. `gt` may post with a person's token, so its
    /// own comments are recognised by their text.
    fn is_relevant(&mut self, comment: &Comment) -> Result<bool> {
        let body = comment.body.as_deref().unwrap_or_default().trim();
        let is_by_writer = !body.is_empty() && !comments::is_ours(body) && self.is_author_of(comment)?;
        Ok(is_by_writer && !markdown::visible(body).trim().is_empty())
    }
}

/// Whether `user` is the repository's owner, or a person with write access. `association` is GitHub's
/// `author_association`.
pub fn may_write(github: &GitHub, user: Option<&User>, association: &str) -> Result<bool> {
    match user {
        _ if association == "OWNER" => Ok(true),
        Some(User { login }) if !login.ends_with("[bot]") => github.may_write(login),
        Some(_) | None => Ok(false),
    }
}

/// The commits of the current change that somebody with write access has approved on GitHub.
pub fn approved_commits(github: &GitHub, pull: u32, work: &Work) -> Result<Vec<String>> {
    let reviews = github.reviews(pull)?;
    let mut writers = Writers { github, known: BTreeMap::new() };
    Ok(writers.approvals(&reviews, work)?.iter().filter_map(|review| review.commit_id.clone()).collect())
}

fn author(comment: &Comment) -> &str {
    comment.user.as_ref().map_or("", |user| &user.login)
}

impl Feedback {
    /// Reads the open feedback on a pull request. An approval settles its author's earlier comments. Unless
    /// `is_for_an_agent`, it settles everybody's earlier comments.
    pub fn read(github: &GitHub, pull: u32, work: &Work, is_for_an_agent: bool) -> Result<Feedback> {
        let reviews = github.reviews(pull)?;
        let mut writers = Writers { github, known: BTreeMap::new() };
        let approvals = Vec::from_iter(writers.approvals(&reviews, work)?.into_iter().map(|it| &it.comment));
        let is_settled = |comment: &Comment| {
            approvals.iter().any(|approval| {
                comment.created_at.zip(approval.created_at).is_some_and(|(said, approved)| said < approved)
                    && (!is_for_an_agent || author(approval) == author(comment))
            })
        };
        let in_reviews =
            reviews.iter().filter(|it| ["COMMENTED", "CHANGES_REQUESTED"].contains(&it.state.as_str()));
        let kinds = [
            ("review", in_reviews.map(|it| it.comment.clone()).collect()),
            ("line", github.line_comments(pull)?),
            ("talk", github.comments(pull)?),
        ];
        let mut comments = BTreeMap::new();
        for (kind, comment) in
            kinds.into_iter().flat_map(|(kind, all)| all.into_iter().map(move |it| (kind, it)))
        {
            let key = format!("{kind}:{}", comment.id);
            if !work.addressed.contains(&key) && !is_settled(&comment) && writers.is_relevant(&comment)? {
                comments.insert(key, comment);
            }
        }
        let is_approved = !approvals.is_empty() || work.approval().is_some();
        Ok(Feedback { comments, findings: work.findings.clone().filter(|_| !is_approved), is_approved })
    }

    pub fn is_empty(&self) -> bool {
        self.comments.is_empty() && self.findings.is_none()
    }

    /// The keys of the open comments, as `Work::addressed` stores them.
    pub fn keys(&self) -> BTreeSet<String> {
        self.comments.keys().cloned().collect()
    }

    /// The feedback as Markdown, for the agent.
    pub fn as_text(&self) -> String {
        let mut comments = Vec::from_iter(self.comments.values());
        comments.sort_by_key(|comment| comment.created_at);
        let findings = self.findings.iter().map(|it| format!("\n## The automatic review\n\n{it}\n"));
        format!(
            "# Comments to address\n{}",
            String::from_iter(findings.chain(comments.into_iter().map(as_section)))
        )
    }
}

fn as_section(comment: &Comment) -> String {
    let line = comment.line.map(|line| format!(":{line}")).unwrap_or_default();
    let location =
        comment.path.as_ref().map(|path| format!(", on {}{line}", text::one_line(path))).unwrap_or_default();
    format!(
        "\n## From {}{location}\n\n{}\n",
        author(comment),
        markdown::visible(comment.body.as_deref().unwrap_or_default()).trim()
    )
}

/// The issue as Markdown, with the comments of people who have write access and without hidden text.
pub fn issue_as_text(github: &GitHub, issue: &Issue) -> Result<String> {
    let Issue { number, title, html_url, body, .. } = issue;
    let mut text = format!(
        "# Issue {number}: {}\n\n{html_url}\n\n{}\n",
        markdown::without_invisible_characters(title),
        markdown::visible(body.as_deref().unwrap_or_default()).trim()
    );
    let mut writers = Writers { github, known: BTreeMap::new() };
    for comment in github.comments(*number)? {
        if writers.is_relevant(&comment)? {
            text += &as_section(&comment);
        }
    }
    Ok(text)
}

/// The output of the failed checks, starting with those that `reasons` name.
pub fn of_failed_ci(github: &GitHub, number: u32, reasons: &[Reason]) -> Result<String> {
    let is_named = |failed: &CiCheck| {
        reasons.iter().any(
            |it| matches!(it, Reason::Check { check, has_failed: true, .. } if check.context == failed.name),
        )
    };
    let pull = github.pull(number)?;
    let mut all = checks::read(github, &pull.head.sha)?;
    all.extend(
        pull.merge_commit_sha
            .and_then(|test_merge| checks::read(github, &test_merge).ok())
            .unwrap_or_default(),
    );
    // The other failed checks are shown too, because a required check may only sum up others that have the useful
    // output.
    all.sort_by_key(|check| !is_named(check));
    let mut text = "# CI has failed\n".to_owned();
    for check in all.iter().filter(|check| check.has_failed()).take(CHECKS_SHOWN) {
        let mut parts =
            vec![check.link.clone().unwrap_or_default(), text::tail(&check.report, OUTPUT_SHOWN).into()];
        // Annotations and logs do not exist for every check, and not every token can read them.
        let annotations = check.run.and_then(|run| github.annotations(run).ok()).unwrap_or_default();
        parts.extend(annotations.into_iter().filter_map(|it| {
            Some(format!("{}:{}: {}", it.path, it.start_line, text::shorten(&it.message?, 1000)))
        }));
        parts.extend(check.run.and_then(|run| github.job_log(run).ok()).map(|log| end_of_log(&log).into()));
        parts.retain(|part| !part.is_empty());
        text += &format!("\n## {}\n\n{}\n", text::one_line(&check.name), parts.join("\n\n"));
    }
    Ok(text)
}

/// The part of a job's log that ends at its last error. GitHub Actions logs its clean-up after the failure.
fn end_of_log(log: &str) -> &str {
    let end = log.rfind("##[error]").and_then(|error| log[error..].find('\n').map(|length| error + length));
    text::tail(&log[..end.unwrap_or(log.len())], OUTPUT_SHOWN)
}
