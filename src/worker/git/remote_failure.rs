//! Says whose fault it is when git cannot fetch or push. git tells that only in its messages.

use std::sync::LazyLock;

use regex_lite::Regex;

use crate::os::git::GitError;
use crate::rig::fault::Fault;

/// A push that the remote refused because of what is in it, such as a secret or a huge file.
#[derive(Debug, thiserror::Error)]
#[error("{summary}")]
pub struct PushRefused {
    pub summary: String,
    /// Everything that git printed.
    pub output: String,
}

/// The cause of a failed fetch or push.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Cause {
    Outage,
    /// The credentials, the certificates or the repository's rules are at fault. The text is the fix.
    Setup(&'static str),
    /// The remote refuses the commits.
    Content,
    /// Another push or fetch got in between, so the next try will see the new state.
    Race,
}

/// The causes with the words that show each, in the order in which they are tried.
static CAUSES: LazyLock<[(Regex, Cause); 10]> = LazyLock::new(|| {
    let causes = [
        (
            r"without .workflows?. (scope|permission)",
            Cause::Setup("give the token the right to change workflows"),
        ),
        (
            r"GH007|private email",
            Cause::Setup(
                "set user.email in the clone to your noreply address on GitHub, and reword the branch's commits",
            ),
        ),
        (
            r"\.lock': File exists",
            Cause::Setup("delete that lock file, unless a git is running in the clone"),
        ),
        (
            r"verified signature|signed commits",
            Cause::Setup("set up signing in the clone, with commit.gpgSign, and sign the branch's commits"),
        ),
        (
            r"creations? being restricted|protected (branch|ref)|cannot force-push|denying non-fast-forward",
            Cause::Setup("exempt the branches under gt/ from the repository's rules"),
        ),
        (
            r"certificate|host key verification",
            Cause::Setup("make git trust the remote's certificate or host key, as a fetch by hand will show"),
        ),
        (
            concat!(
                r"authentication (failed|required)|could not read (username|password)|permission (denied|to \S+ denied)|",
                r"(returned error:|response) (401|403|404|407)|repository.* not found|access (denied|.*not granted)|",
                r"archived|read.only|not appear to be a git repo"
            ),
            Cause::Setup(
                "give git credentials that may push to the repository, and that work without a prompt",
            ),
        ),
        (
            concat!(
                r"(returned error:|response|http) (5\d\d|429|408)|internal server error|service unavailable|bad gateway|",
                r"resolve (host|proxy)|(could not|couldn't|failed to) connect|connection (refused|reset|closed)|",
                r"timed out|did not finish|unreachable|no route to|early eof|hung up|rpc failed|empty reply|",
                r"unexpected disconnect|broken pipe|dial tcp|server error|fatal error in|non-properly terminated|",
                r"ssl_(read|connect|error_syscall)|(recv|send) failure"
            ),
            Cause::Outage,
        ),
        (r"\[rejected\]|cannot lock ref|failed to update ref", Cause::Race),
        (r"\[remote rejected\].*declined", Cause::Content),
    ];
    causes.map(|(words, cause)| (Regex::new(&format!("(?i){words}")).expect("a fixed pattern"), cause))
});

/// GitHub's codes for a push with a huge file or a secret. Their explanations may contain any words.
static REFUSED_CONTENT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"GH00[189]\b|(?i)push cannot contain secrets").expect("a fixed pattern"));

fn cause_of(output: &str) -> Cause {
    if REFUSED_CONTENT.is_match(output) {
        return Cause::Content;
    }
    let found = CAUSES.iter().find(|(words, _)| words.is_match(output));
    found.map_or(Cause::Setup("make sure that git can fetch and push in the clone"), |(_, cause)| *cause)
}

/// Turns the error of a git command that contacted a remote into a `Fault` or a `PushRefused`, where it is one.
pub fn classify(error: anyhow::Error) -> anyhow::Error {
    let summary = format!("{error:#}");
    let output = error.downcast_ref::<GitError>().map_or_else(|| summary.clone(), |it| it.output.clone());
    match cause_of(&output) {
        Cause::Outage => Fault::Outage(summary).into(),
        Cause::Setup(fix) => Fault::Setup(format!("{}; {fix}", summary.trim_end_matches('.'))).into(),
        Cause::Content => PushRefused { summary, output }.into(),
        Cause::Race => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_gits_messages_has_its_cause() {
        let cases = [
            ("fatal: unable to access 'https://h/r.git/': The requested URL returned error: 503", "outage"),
            ("fatal: unable to access 'https://h/': Could not resolve host: h", "outage"),
            (
                "ssh: connect to host h port 22: Connection timed out\nfatal: Could not read from remote",
                "outage",
            ),
            (" ! [remote rejected] a -> b (Internal Server Error)", "outage"),
            ("git fetch did not finish within 10m", "outage"),
            ("git@h: Permission denied (publickey).\nfatal: The remote end hung up unexpectedly", "setup"),
            (
                "remote: Permission to o/r.git denied to bob.\nfatal: The requested URL returned error: 403",
                "setup",
            ),
            ("fatal: could not read Username for 'https://h': terminal prompts disabled", "setup"),
            ("fatal: unable to access 'https://h/': server certificate verification failed", "setup"),
            (
                " ! [remote rejected] a -> b (refusing to update workflow `ci.yml` without `workflow` scope)",
                "setup",
            ),
            (
                "remote: - Commits must have verified signatures.\n ! [remote rejected] a -> b (declined)",
                "setup",
            ),
            (
                "remote: error: GH007: Your push would publish a private email\n ! [remote rejected] a -> b (declined)",
                "setup",
            ),
            (
                "error: cannot lock ref 'a': Unable to create '/c/a.lock': File exists.\nthen try again.",
                "setup",
            ),
            ("remote: fatal error in commit_refs\n ! [remote rejected] a -> b (failure)", "outage"),
            ("something new", "setup"),
            (
                "remote: error: GH001: Large files detected. Try again with LFS.\n ! [remote rejected] a -> b",
                "content",
            ),
            (
                "remote: - Push cannot contain secrets\nremote: certificate.pem\n ! [remote rejected] a -> b",
                "content",
            ),
            ("remote: no tabs, please\n ! [remote rejected] a -> b (pre-receive hook declined)", "content"),
            (" ! [rejected] a -> b (fetch first)", "race"),
        ];
        for (output, expected) in cases {
            assert!(format!("{:?}", cause_of(output)).to_lowercase().starts_with(expected), "{output}");
        }
    }
}
