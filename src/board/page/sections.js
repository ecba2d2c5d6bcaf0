// The other sections of the page, each drawn from the parts that the board sends.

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
        mergeButton(worker),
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
  for (const section of [showHeader, showNeeds, showAgents, showTasks, showUsage, showWorkers, showFleet, showChain, showMail, showEvents]) section(parts);
}

