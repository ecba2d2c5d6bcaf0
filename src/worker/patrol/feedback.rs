//! What people with write access have said, as the text that an agent is given: the issue, and the open comments.

use std::collections::{BTreeMap, BTreeSet};

use super::writers::{Writers, remark_in};
use crate::github::comments::Comment;
use crate::github::issues::Issue;
use crate::github::pulls::{Review, standing_approvals};
use crate::github::{GitHub, Result, markdown};
use crate::text;
use crate::worker::model::work::Work;

/// The comments and review findings on a pull request and its issue that have yet to be addressed.
#[derive(Default)]
pub struct Feedback {
    /// The open comments, by their keys.
    comments: BTreeMap<String, OpenComment>,
    /// The findings of the automatic review.
    findings: Option<String>,
    /// Whether a person with write access has approved the change since the agent last altered it.
    pub is_approved: bool,
}

/// Where a comment was made.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// The comment is the text of a review.
    Review,
    /// The comment is on a line of the diff.
    Line,
    /// The comment is in the pull request's conversation.
    Talk,
    Issue,
}

struct OpenComment {
    place: Place,
    comment: Comment,
    /// The comment that this one replies to.
    answers: Option<Comment>,
}

impl Place {
    /// The key under which a comment in this place is stored. It changes with the text, so that an edit is heard too.
    pub fn key(self, comment: &Comment) -> String {
        format!("{}@{}", self.id_of(comment), text::fingerprint(comment.body.as_deref().unwrap_or_default()))
    }

    /// The part of the key that an edit leaves alone, which is all that the first release stored. GitHub's ids are
    /// unique only within one kind of comment.
    pub fn id_of(self, comment: &Comment) -> String {
        let kind = match self {
            Place::Review => "review",
            Place::Line => "line",
            Place::Talk => "talk",
            Place::Issue => "issue",
        };
        format!("{kind}:{}", comment.id)
    }
}

/// The reviews that approve the current change, and are the latest verdict of a person with write access.
fn approvals<'r>(writers: &mut Writers, reviews: &'r [Review], work: &Work) -> Result<Vec<&'r Review>> {
    let mut approvals = Vec::new();
    for review in standing_approvals(reviews) {
        let is_current = review.commit_id.as_ref().is_some_and(|commit| work.heads.contains(commit));
        if is_current && writers.include_author_of(&review.comment)? {
            approvals.push(review);
        }
    }
    Ok(approvals)
}

/// The commits of the current change that somebody with write access has approved on GitHub.
pub fn approved_commits(github: &GitHub, pull: u32, work: &Work) -> Result<Vec<String>> {
    let reviews = github.reviews(pull)?;
    Ok(approvals(&mut Writers::new(github), &reviews, work)?
        .iter()
        .filter_map(|it| it.commit_id.clone())
        .collect())
}

/// Whether `comment` is by a person with write access, and may ask for something. A reply may do so by merely agreeing.
fn is_relevant(writers: &mut Writers, comment: &Comment) -> Result<bool> {
    let Some(remark) = remark_in(comment).filter(|it| !it.text.trim().is_empty()) else { return Ok(false) };
    Ok((comment.in_reply_to_id.is_some() || !remark.is_small_talk()) && writers.include_author_of(comment)?)
}

impl Feedback {
    /// Reads the open feedback on a pull request and its issue.
    ///
    /// An approval withdraws its author's earlier requests for changes. Unless `is_for_an_agent`, it also settles
    /// everybody's earlier comments. It never settles the comments that come with it.
    pub fn read(
        github: &GitHub,
        issue: u32,
        pull: u32,
        work: &Work,
        is_for_an_agent: bool,
    ) -> Result<Feedback> {
        // The reviews are read first, so that a comment that follows an approval is seen with it.
        let reviews = github.reviews(pull)?;
        let mut writers = Writers::new(github);
        let approvals =
            Vec::from_iter(approvals(&mut writers, &reviews, work)?.into_iter().map(|it| &it.comment));
        let is_settled = |place: Place, comment: &Comment| {
            let review =
                if place == Place::Review { Some(comment.id) } else { comment.pull_request_review_id };
            let is_request =
                reviews.iter().any(|it| Some(it.comment.id) == review && it.state == "CHANGES_REQUESTED");
            approvals.iter().any(|approval| {
                let is_theirs = approval.author() == comment.author();
                let comes_with_it = review.map_or(place == Place::Line && is_theirs, |id| id == approval.id);
                comment
                    .last_written_at()
                    .zip(approval.created_at)
                    .is_some_and(|(said, approved)| said < approved)
                    && if is_for_an_agent { is_theirs && is_request } else { !comes_with_it }
            })
        };
        let published = reviews.iter().filter(|it| !["PENDING", "DISMISSED"].contains(&it.state.as_str()));
        let on_lines = github.line_comments(pull)?;
        let places = [
            (Place::Review, published.map(|it| it.comment.clone()).collect()),
            (Place::Line, on_lines.clone()),
            (Place::Talk, github.comments(pull)?),
            (Place::Issue, github.comments(issue)?),
        ];
        let mut comments = BTreeMap::new();
        for (place, comment) in
            places.into_iter().flat_map(|(place, all)| all.into_iter().map(move |it| (place, it)))
        {
            let key = place.key(&comment);
            let is_addressed =
                work.addressed.contains(&key) || work.addressed.contains(&place.id_of(&comment));
            if !is_addressed && !is_settled(place, &comment) && is_relevant(&mut writers, &comment)? {
                let answers = answered_by(&mut writers, &comment, &on_lines)?;
                comments.insert(key, OpenComment { place, comment, answers });
            }
        }
        let is_approved = !approvals.is_empty() || work.approval().is_some();
        Ok(Feedback { comments, findings: work.findings.clone().filter(|_| !is_approved), is_approved })
    }

    pub fn is_empty(&self) -> bool {
        self.comments.is_empty() && self.findings.is_none()
    }

    pub fn has_findings(&self) -> bool {
        self.findings.is_some()
    }

    /// The keys of the open comments, as `Work::addressed` stores them.
    pub fn keys(&self) -> BTreeSet<String> {
        self.comments.keys().cloned().collect()
    }

    /// The feedback as Markdown, for the agent.
    pub fn as_text(&self) -> String {
        let mut comments = Vec::from_iter(self.comments.values());
        comments.sort_by_key(|open| open.comment.created_at);
        let findings = self.findings.iter().map(|it| format!("\n## The automatic review\n\n{it}\n"));
        let sections = comments.into_iter().map(|open| {
            let place = if open.place == Place::Issue { ", on the issue" } else { "" };
            as_section(&open.comment, place, open.answers.as_ref())
        });
        format!("# Comments to address\n{}", String::from_iter(findings.chain(sections)))
    }
}

/// The comment that `reply` answers. An outsider's is left out if it was edited afterwards, since the person who replied
/// has not read that text.
fn answered_by(writers: &mut Writers, reply: &Comment, on_lines: &[Comment]) -> Result<Option<Comment>> {
    let Some(first) = on_lines.iter().find(|it| Some(it.id) == reply.in_reply_to_id) else { return Ok(None) };
    let is_as_read =
        first.updated_at <= reply.created_at || first.user.as_ref().is_some_and(|user| user.is_bot());
    Ok((is_as_read || writers.include_author_of(first)?).then(|| first.clone()))
}

fn visible_text(comment: &Comment) -> String {
    markdown::visible(comment.body.as_deref().unwrap_or_default()).trim().into()
}

fn as_section(comment: &Comment, place: &str, answers: Option<&Comment>) -> String {
    let line = comment.line.map(|line| format!(":{line}")).unwrap_or_default();
    let location =
        comment.path.as_ref().map_or(place.into(), |path| format!(", on {}{line}", text::one_line(path)));
    let quoted = answers.map(|first| {
        let lines = String::from_iter(visible_text(first).lines().map(|line| format!("> {line}\n")));
        format!(
            "It replies to this comment by {}, which counts only as far as the reply agrees:\n\n{lines}\n",
            first.author()
        )
    });
    format!(
        "\n## From {}{location}\n\n{}{}\n",
        comment.author(),
        quoted.unwrap_or_default(),
        visible_text(comment)
    )
}

/// An issue, as the agent is given it.
pub struct IssueText {
    /// The issue as Markdown, with the comments of people who have write access and without hidden text.
    pub text: String,
    /// The keys of those comments.
    pub comment_keys: Vec<String>,
}

pub fn issue_as_text(github: &GitHub, issue: &Issue) -> Result<IssueText> {
    let Issue { number, title, html_url, body, .. } = issue;
    let mut text = format!(
        "# Issue {number}: {}\n\n{html_url}\n\n{}\n",
        markdown::without_invisible_characters(title),
        markdown::visible(body.as_deref().unwrap_or_default()).trim()
    );
    let mut writers = Writers::new(github);
    let mut comment_keys = Vec::new();
    for comment in github.comments(*number)? {
        if is_relevant(&mut writers, &comment)? {
            text += &as_section(&comment, "", None);
            comment_keys.push(Place::Issue.key(&comment));
        }
    }
    Ok(IssueText { text, comment_keys })
}
