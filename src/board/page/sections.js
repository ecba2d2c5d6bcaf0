// The sections of the page, each drawn from the parts that the board sends.

const TONES = ["bad", "doubtful", "good", "plain"];
const ENDED = ["failed", "merged", "cancelled"];
const heading = (title, ...more) => h("div", { class: "heading" }, h("h2", {}, title), more);
const quiet = (...words) => h("p", { class: "quiet" }, words);
const buttons = (...children) => h("div", { class: "buttons" }, children);
// The sort order of a tone: the worst first, with "good" and "plain" equal.
const rank = (tone) => Math.min(TONES.indexOf(tone), 2);

function showHeader({ status }) {
  const needs = status.needs.length;
  document.title = `${needs ? `(${needs}) ` : ""}gt: ${status.name}`;
  show(
    "header",
    h("h1", { title: status.location }, "gt ", h("span", {}, status.name)),
    status.paused && badge("paused", "doubtful"),
    status.mode === "degraded" && badge("degraded", "doubtful"),
    status.paused ? actionButton("Resume", "resume") : pauseButton(),
  );
}

// The buttons that are offered for one problem in the list of needs.
function remedies({ kind, subject }, agents) {
  switch (kind) {
    case "paused":
      return actionButton("Resume", "resume");
    case "deacon_paused":
      return actionButton("Resume the Deacon", "resume_deacon");
    case "deacon":
    case "held":
      return actionButton("Start", "start", subject);
    case "deacon_hung":
    case "stuck":
      return restartButton(agents.find((agent) => agent.address === subject));
    case "unprotected":
      return guardButton(subject);
    case "worker_failed":
      return [actionButton("Retry", "retry", subject), cancelButton(subject)];
    case "worker_waits":
    case "worker_stuck":
      return cancelButton(subject);
    case "escalation":
      return actionButton("Acknowledge", "acknowledge", subject);
    case "mail":
      return button("Read", () => byId("mail").scrollIntoView());
  }
}

function showNeeds({ status: { needs, agents }, story, now }) {
  const item = (need) =>
    h(
      "li",
      { key: `${need.kind} ${need.subject ?? need.title}`, class: `card need ${need.kind === "mail" ? "plain" : "bad"}` },
      h(
        "div",
        {},
        h("strong", {}, need.title),
        h("p", { class: "quiet" }, need.since && `${span(now - Date.parse(need.since))} ago`, need.command && h("code", {}, need.command), link(need.link, "Open")),
        need.detail && h("pre", {}, need.detail),
      ),
      buttons(remedies(need, agents)),
    );
  const title = needs.length ? `${count(needs.length, "thing")} ${needs.length === 1 ? "needs" : "need"} you` : "Nothing needs you";
  show("needs", h("h2", { class: needs.length ? "bad" : "good" }, title), quiet(story.tally), h("ul", {}, needs.map(item)));
}

function showChain({ tiers }) {
  const tier = ({ name, state, tone, detail }) =>
    h("div", { class: "card", key: name }, h("div", { class: "row" }, h("h3", {}, name), badge(state, tone)), quiet(detail));
  show("chain", heading("Supervisors"), h("div", { class: "grid tiers" }, tiers.map(tier)));
}

function showAgents(parts) {
  const card = (agent) => {
    const { address, running, adopted, started_at, restarts, unread_mail } = agent;
    const history = parts[`history:${address}`];
    const facts = [
      agent.runtime,
      started_at && `up ${span(parts.now - Date.parse(started_at))}`,
      restarts > 0 && count(restarts, "restart"),
      unread_mail > 0 && `${unread_mail} unread`,
      agent.note,
    ];
    const screen = parts[`screen:${address}`] || (running ? "Nothing is on its screen." : "It is not running.");
    const isStartable = ["stopped", "held", "exited"].includes(agent.state);
    return h(
      "article",
      { class: "card agent", key: address, "data-agent": address },
      h("div", { class: "row" }, h("h3", {}, address), badge(agent.state, agent.tone), memoryCurve(history.memory)),
      quiet(facts.filter(Boolean).join(" · ")),
      h("div", { class: "screen", tabindex: 0 }, h("pre", {}, screen)),
      timeline(history, parts.now),
      buttons(nudgeButton(address), isStartable && !running && !adopted ? actionButton("Start", "start", address) : restartButton(agent)),
    );
  };
  const [deacon, ...others] = parts.status.agents;
  const agents = [...others, deacon].sort((one, other) => rank(one.tone) - rank(other.tone));
  show(
    "agents",
    heading("Agents", legend()),
    !others.length && quiet("None yet. Add one with ", h("code", {}, "gt agent add NAME --runtime claude")),
    h("div", { class: "grid" }, agents.map(card)),
  );
}

function showWorkers({ status: { rigs, workers } }) {
  if (!rigs.length && !workers.length) return show("workers");
  const rig = ({ name, repo, guard, ci, claims }) =>
    h(
      "div",
      { class: "card row", key: name },
      h("h3", {}, name),
      h("span", { class: "quiet" }, repo, claims?.queued > 0 && `, ${count(claims.queued, "issue")} queued`),
      badge(guard.status, guard.enabled ? "good" : "bad"),
      badge(`CI ${ci.status}`, { green: "good", red: "bad" }[ci.status] ?? "plain"),
    );
  const row = (worker) =>
    h(
      "li",
      { key: worker.address, "data-worker": worker.address },
      h(
        "div",
        {},
        h("strong", {}, `${worker.rig}#${worker.issue} `),
        worker.title,
        h("p", { class: "quiet" }, link(worker.link, worker.pr ? `PR ${worker.pr}` : "Issue"), h("span", {}, span(worker.seconds_in_status * 1000)), worker.host && h("span", {}, `on ${worker.host}`), worker.queued && h("span", {}, "queued for a host"), worker.reason ?? worker.waits_for),
      ),
      buttons(
        ["failed", "cancelled"].includes(worker.status) && actionButton("Retry", "retry", worker.address),
        !ENDED.includes(worker.status) && cancelButton(worker.address),
      ),
    );
  const place = (status) => (status === "failed" ? -2 : ENDED.indexOf(status));
  const statuses = [...new Set(workers.map((worker) => worker.status))].sort((one, other) => place(one) - place(other) || one.localeCompare(other));
  const group = (status) => {
    const members = workers.filter((worker) => worker.status === status);
    const tone = TONES.find((tone) => members.some((worker) => worker.tone === tone));
    return h("div", { class: "card", key: status }, h("div", { class: "row" }, badge(status, tone), h("span", { class: "quiet" }, members.length)), h("ul", { class: "list" }, members.map(row)));
  };
  show("workers", heading("Rigs and workers"), h("div", { class: "grid rigs" }, rigs.map(rig)), h("div", { class: "grid" }, statuses.map(group)));
}

function showFleet({ status: { fleet } }) {
  if (!fleet) return show("fleet");
  const gibibytes = (bytes) => `${(bytes / 2 ** 30).toFixed(1)} GiB`;
  const job = ({ address, state }) => h("li", { key: address }, h("strong", {}, `${address} `), h("span", { class: "quiet" }, state));
  const host = ({ id, name, state, tone, ephemeral, slots, free_slots, free_memory_bytes, free_disk_bytes, runtimes, note, jobs }) => {
    const facts = [ephemeral && "ephemeral", `${free_slots} of ${count(slots, "slot")} free`, `${gibibytes(free_memory_bytes)} memory`, `${gibibytes(free_disk_bytes)} disk`, ...runtimes];
    return h(
      "div",
      { class: "card", key: id, "data-host": name },
      h("div", { class: "row" }, h("h3", {}, name), badge(state, tone)),
      quiet(facts.filter(Boolean).join(" · ")),
      note && quiet(note),
      h("ul", { class: "list" }, jobs.map(job)),
    );
  };
  const connection = fleet.connected ? badge("connected", "good") : badge("disconnected", "bad");
  show("fleet", heading("Fleet", connection), quiet(fleet.summary), h("div", { class: "grid" }, fleet.hosts.map(host)));
}

function showMail({ mail, now }) {
  const item = ({ id, time, read, from, subject, body }) =>
    h(
      "li",
      { key: id },
      h(
        "details",
        {},
        h("summary", { class: read ? "" : "unread" }, subject, h("span", { class: "quiet" }, ` ${from}, ${span(now - Date.parse(time))} ago`)),
        h("pre", {}, body),
        buttons(h("code", {}, `gt mail read ${id}`), !read && actionButton("Mark read", "mark_read", id)),
      ),
    );
  show("mail", heading("Your mail"), mail.length ? h("ul", { class: "card list" }, mail.map(item)) : quiet("You have no mail."));
}

function showEvents({ story: { passages } }) {
  const item = ({ id, time, until, sentence, tone, repeats, last_words }) =>
    h(
      "li",
      { key: `event ${id}` },
      h("time", { class: "quiet", datetime: until }, clock(until)),
      h(
        "div",
        {},
        h("span", { class: tone }, sentence),
        repeats > 0 && h("span", { class: "quiet" }, ` ${repeats + 1} times since ${clock(time)}`),
        last_words.length > 0 && h("pre", {}, last_words.join("\n")),
      ),
    );
  show("events", heading("Events"), passages.length ? h("ul", { class: "card list feed", tabindex: 0 }, passages.map(item)) : quiet("None in the last 24 hours."));
}

function showAll(parts) {
  for (const section of [showHeader, showNeeds, showChain, showAgents, showWorkers, showFleet, showMail, showEvents]) section(parts);
}

