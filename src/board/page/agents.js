// The agents, each as one row that opens, and the supervisors, which are one line while they are healthy.

// The end of a message, on one line.
const lastLine = (message) => message?.trim().split("\n").at(-1);

const commitView = ({ sha, subject, added, removed }) => h("li", {}, h("code", {}, sha.slice(0, 7)), ` ${subject} `, h("span", { class: "quiet" }, `+${added} -${removed}`));

// What an agent has done in the last hours: its commits, the use of its time, and its spending.
function workView(work) {
  if (!work) return null;
  const facts = [work.changes, work.times, work.spent].filter(Boolean).join("; ");
  return h("div", { class: "work" }, quiet(`In the last 12 hours: ${facts || "nothing"}`), h("ul", {}, work.commits.slice(0, 5).map(commitView)));
}

function agentRow(agent, parts) {
  const { address, running, adopted, started_at, restarts, unread_mail, question, last_turn } = agent;
  const history = parts[`history:${address}`];
  const facts = [agent.runtime, started_at && `up ${span(parts.now - Date.parse(started_at))}`, restarts > 0 && count(restarts, "restart"), unread_mail > 0 && `${unread_mail} unread`, agent.note];
  const isStartable = ["stopped", "held", "exited"].includes(agent.state);
  const gist = agent.state === "idle" ? lastLine(last_turn?.message) : !question && agent.note;
  return h(
    "details",
    { class: "agent", key: address, "data-agent": address },
    h("summary", {}, h("h3", {}, address), badge(agent.state, agent.tone), h("span", { class: "quiet gist" }, gist)),
    h(
      "div",
      { class: "agent-body" },
      question ? questionView(agent) : lastMessage(last_turn?.message),
      replyBox(address),
      screenView(parts[`screen:${address}`], running ? "Nothing is on its screen." : "It is not running."),
      workView(parts.work?.find((work) => work.agent === address)),
      timeline(history, parts.now),
      legend(),
      h("div", { class: "row" }, quiet(facts.filter(Boolean).join(" · ")), memoryCurve(history.memory)),
      buttons(isStartable && !running && !adopted ? actionButton("Start", "start", address) : restartButton(agent)),
    ),
  );
}

// The agent of a worker that runs on one of the fleet's hosts, as that host has described it.
function remoteAgentRow({ agent, host, screen }) {
  const { address, question, last_turn } = agent;
  return h(
    "details",
    { class: "agent", key: address, "data-agent": address },
    h("summary", {}, h("h3", {}, address), badge(agent.state, agent.tone), h("span", { class: "quiet gist" }, `on ${host}`)),
    h("div", { class: "agent-body" }, question ? questionView(agent) : lastMessage(last_turn?.message), replyBox(address), screenView(screen, "Nothing is on its screen.")),
  );
}

function showAgents(parts) {
  const own = parts.status.agents.slice(1).map((agent) => [agent, agentRow(agent, parts)]);
  const views = Object.keys(parts).filter((name) => name.startsWith("remote:") && parts[name]).sort();
  const remote = views.map((name) => [parts[name].agent, remoteAgentRow(parts[name])]);
  const rows = [...own, ...remote].sort(([one], [other]) => rank(one.tone) - rank(other.tone)).map(([, row]) => row);
  const none = quiet("None yet. Add one with ", h("code", {}, "gt agent add NAME --runtime claude"));
  show("agents", heading("Agents"), rows.length ? h("div", { class: "card rows" }, rows) : none);
}

function showChain(parts) {
  const unwell = parts.tiers.filter(({ tone }) => rank(tone) < 2);
  const tier = ({ name, state, tone, detail }) => h("div", { class: "tier" }, h("div", { class: "row" }, h("h3", {}, name), badge(state, tone)), quiet(detail));
  const badges = unwell.length ? unwell.map(({ name, state, tone }) => badge(`${name} ${state}`, tone)) : badge("healthy", "good");
  // The key changes with the health, so that trouble opens the section and a recovery folds it.
  const attributes = { class: "chain", key: `unwell ${unwell.length > 0}`, opens: unwell.length > 0 };
  const summary = h("summary", {}, h("h3", {}, "Supervisors"), badges);
  show("chain", h("div", { class: "card rows" }, h("details", attributes, summary, parts.tiers.map(tier), agentRow(parts.status.agents[0], parts))));
}

