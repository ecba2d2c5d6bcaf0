// The stream of updates from the board, and the banner that warns when the page may be out of date.

// The time without any event after which the connection counts as lost.
const SILENCE_MS = 8000;
// The time with pings but no data after which the page warns that the town is slow.
const SLOW_UPDATE_MS = 20000;
const RETRY_MS = 2000;
let parts = {};
let source;
// The time of the last event of any kind.
let heardAt;
// The time of the last event that had data.
let updatedAt = Date.now();
// The time at which the page was last drawn.
let shownAt;

// Shows `message` in the banner, or hides the banner if the message is empty.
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
    if (heardAt - updatedAt > SLOW_UPDATE_MS) warn("The town is slow to answer.");
    return;
  }
  updatedAt = heardAt;
  const merged = Object.entries({ ...(type === "all" ? {} : parts), ...JSON.parse(data) });
  parts = Object.fromEntries(merged.filter(([, part]) => part !== null));
  if (parts.error) return warn(`The town cannot be read: ${parts.error}.`);
  showAll(parts);
  if (!shownAt) finishOpening();
  shownAt = heardAt;
  warn("");
}

// Remembers the token, which has proved to work, and shows the agent that an alert's link names.
function finishOpening() {
  try {
    localStorage.setItem("token", token);
  } catch {
    // A browser that stores nothing needs the token in the address each time.
  }
  const address = location.hash.slice(1);
  const row = [...document.querySelectorAll("#agents [data-agent]")].find((row) => row.dataset.agent === address);
  if (row) row.open = true;
  const need = [...document.querySelectorAll("#needs li")].find((need) => need.key.endsWith(` ${address}`));
  (need ?? row)?.scrollIntoView({ block: "nearest" });
}

// Closes the connection, warns the user, and schedules a new connection.
function reconnect(isRefused) {
  source.close();
  source = null;
  const refusal = token ? "Connection lost: this address is refused." : "This browser does not have the board's token yet.";
  warn(isRefused ? `${refusal} Open the address that \`gt board\` prints, or scan \`gt board --qr\`.` : "Connection lost. Trying again.");
  setTimeout(connect, RETRY_MS);
}

function connect() {
  heardAt = Date.now();
  source = new EventSource(`api/events?token=${encodeURIComponent(token)}`);
  for (const type of ["all", "change", "ping"]) source.addEventListener(type, receive);
  source.onerror = () => reconnect(source.readyState === EventSource.CLOSED);
}

// A hung board or a dead tunnel leaves the connection open, so silence also counts as a lost connection.
setInterval(() => source && Date.now() - heardAt > SILENCE_MS && reconnect(false), 1000);
connect();
