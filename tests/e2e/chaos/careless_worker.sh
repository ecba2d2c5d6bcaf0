# shellcheck shell=sh
# The workers' agent in the chaos test. It adds one file, and in most issues also makes one careless mistake with git.
# Its work on every fifth issue fails CI, and is never fixed.
git() { command git -c user.name=Agent -c user.email=agent@example.com "$@"; }
# It returns to its branch only when gt tells it to.
case $(gt worker brief) in
*'The worktree is not on'*) exec git checkout -q -B "gt/issue-$GT_ISSUE" ;;
esac
[ "$GT_STEP" = implement ] || exit 0
if [ $((GT_ISSUE % 8)) = 5 ]; then git reset -q --hard HEAD~1; fi
echo 'done' > "work-$GT_ISSUE"
if [ $((GT_ISSUE % 5)) = 1 ]; then echo yes > broken; fi
case $((GT_ISSUE % 8)) in
0) # It leaves a secret lying about.
    echo 'TOKEN=hunter2' > .env
    ;;
2) # It commits on a branch of its own.
    git checkout -q -B "side-$GT_ISSUE" && git add -A && git commit -qm Work
    ;;
3) # It commits on a detached HEAD.
    git checkout -q --detach && git add -A && git commit -qm Work
    ;;
4) # It amends the base's last commit, which is somebody else's.
    git add -A && git commit -q --amend -m Work
    ;;
5) # It has reset its branch to an older base.
    git add -A && git commit -qm Work
    ;;
6) # It leaves the lock of a git that it has killed.
    : > "$(git rev-parse --git-dir)/index.lock"
    ;;
7) # It leaves a clone of the repository in its worktree.
    git clone -q . .copy
    ;;
esac
exit 0
