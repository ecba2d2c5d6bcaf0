// The first section of the page: what needs the user, each entry with the means to deal with it.

// The kinds of need that are no fault, and so are not shown in red.
const CALM_NEEDS = ["idle", "mail"];

// The buttons that are offered for one need.
function remedies({ kind, subject, dismissed_by }, { agents, workers }) {
  const dismissal = dismissed_by && actionButton(kind === "escalation" ? "Acknowledge" : "Dismiss", "acknowledge", dismissed_by);
  switch (kind) {
    case "paused":
      return actionButton("Resume", "resume");
    case "deacon_paused":
      return actionButton("Resume the Deacon", "resume_deacon");
    case "deacon":
    case "held":
    case "ended":
      return [actionButton("Start", "start", subject), dismissal];
    case "deacon_hung":
    case "stuck":
      return restartButton(agents.find((agent) => agent.address === subject));
    case "unprotected":
      return guardButton(subject);
    case "worker_failed":
      return [actionButton("Retry", "retry", subject), cancelButton(subject)];
    case "worker_waits":
    case "worker_stuck":
      return [mergeButton(workers.find((worker) => worker.address === subject)), cancelButton(subject)];
    case "mail":
      return button("Read", () => byId("mail").scrollIntoView());
    default:
      return dismissal;
  }
}

// An agent's open question, with a button for each of its options. The plain yes and no come first.
function questionView({ address, question }) {
  const { yes, no, options, needs_terminal } = question;
  const numbers = new Set([yes, no, ...options.map((_, index) => index + 1)].filter((number) => number && !needs_terminal.includes(number)));
  return h(
    "div",
    { class: "question", key: question.id },
    h("pre", {}, question.text),
    question.obstacle ? quiet(`It cannot be answered from here, because ${question.obstacle}.`) : h("div", { class: "options" }, [...numbers].map((number) => answerButton(address, question, number))),
  );
}

function needItem(need, parts) {
  const { status, now } = parts;
  const { kind, subject, title, since, command, detail } = need;
  const remoteAgent = parts[`remote:${need.related}`]?.agent;
  const agent = remoteAgent ?? status.agents.find((agent) => agent.address === subject);
  const attributes = { key: `${kind} ${subject ?? title}`, class: `card need ${CALM_NEEDS.includes(kind) ? "plain" : "bad"}` };
  const age = since && h("span", {}, `${span(now - Date.parse(since))} ago`);
  if (agent?.question && (remoteAgent || ["approval", "dialog"].includes(kind))) {
    return h("li", attributes, h("div", {}, h("p", { class: "row" }, h("strong", {}, title), h("span", { class: "quiet" }, age)), questionView(agent)));
  }
  if (agent && kind === "idle") {
    const top = h("p", { class: "row" }, h("strong", {}, `${subject} is idle`), h("span", { class: "quiet" }, age), buttons(remedies(need, status)));
    return h("li", attributes, h("div", {}, top, lastMessage(agent.last_turn?.message), replyBox(subject)));
  }
  const facts = h("p", { class: "quiet" }, age, command && h("code", {}, command), link(need.link, "Open"));
  const canReply = kind === "worker_waits" && agent?.state === "idle";
  return h("li", attributes, h("div", {}, h("strong", {}, title), facts, detail && h("pre", {}, detail), canReply && replyBox(subject)), buttons(remedies(need, status)));
}

function showNeeds(parts) {
  const { needs, notices } = parts.status;
  const title = needs.length ? `${count(needs.length, "thing")} ${needs.length === 1 ? "needs" : "need"} you` : "Nothing needs you";
  show(
    "needs",
    h("h2", { class: needs.length ? "bad" : "good" }, title),
    quiet(parts.story.tally),
    notices.map((notice) => h("p", { class: "quiet doubtful" }, `Note: ${notice}.`)),
    h("ul", {}, needs.map((need) => needItem(need, parts))),
  );
}

