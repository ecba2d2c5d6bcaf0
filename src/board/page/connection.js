// The stream of updates, and saying so whenever what is shown may be out of date.

const SILENCE_MS = 8000;
const SLOW_LOOK_MS = 20000;
const RETRY_MS = 2000;
let parts = {};
let source;
let heardAt;
let lookedAt = Date.now();
let shownAt;

function warn(message) {
  const since = shownAt ? ` What you see is from ${new Date(shownAt).toLocaleTimeString()}.` : "";
  const text = message ? message + since : "";
  if (byId("banner").textContent !== text) Object.assign(byId("banner"), { textContent: text, hidden: !text });
  document.body.classList.toggle("stale", Boolean(message));
  if (message) document.title = "(?) gt";
}

function receive({ type, data }) {
  heardAt = Date.now();
  if (type === "ping") {
    if (heardAt - lookedAt > SLOW_LOOK_MS) warn("The town is slow to answer.");
    return;
  }
  lookedAt = heardAt;
  const merged = Object.entries({ ...(type === "all" ? {} : parts), ...JSON.parse(data) });
  parts = Object.fromEntries(merged.filter(([, part]) => part !== null));
  if (parts.error) return warn(`The town cannot be read: ${parts.error}.`);
  showAll(parts);
  shownAt = heardAt;
  warn("");
}

function lose(isRefused) {
  source.close();
  source = null;
  warn(isRefused ? "Connection lost: this address is refused. Open the one that `gt board` printed last." : "Connection lost. Trying again.");
  setTimeout(connect, RETRY_MS);
}

function connect() {
  heardAt = Date.now();
  source = new EventSource(`api/events?token=${encodeURIComponent(token)}`);
  for (const type of ["all", "change", "ping"]) source.addEventListener(type, receive);
  source.onerror = () => lose(source.readyState === EventSource.CLOSED);
}

// A board that hangs, or a tunnel that has died, leaves the connection open.
setInterval(() => source && Date.now() - heardAt > SILENCE_MS && lose(false), 1000);
connect();
