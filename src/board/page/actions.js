// The page's buttons and dialogs. An action that cannot be undone asks for confirmation first.

// Returns the token from the page's address, or else the last one that worked in this browser. An alert's link has none.
function findToken() {
  try {
    return new URLSearchParams(location.search).get("token") ?? localStorage.getItem("token");
  } catch {
    return null;
  }
}

const token = findToken();
const TOAST_MS = 8000;
// What the user has typed to each agent and not yet sent. It outlasts the box, which goes when a need does.
const drafts = new Map();
let toastTimer;

// Shows a message. A success disappears by itself, and anything else stays until it is clicked.
function toast(message, tone) {
  const element = Object.assign(byId("toast"), { textContent: message, className: tone, hidden: false });
  element.onclick = () => (element.hidden = true);
  clearTimeout(toastTimer);
  if (tone === "good") toastTimer = setTimeout(element.onclick, TOAST_MS);
}

// Sends an action to the board, shows the reply, and resolves to that reply.
async function send(request) {
  toast("Working…", "plain");
  try {
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    // Under the page's own referrer policy a browser may send a null Origin, which the board refuses.
    const options = { method: "POST", headers, body: JSON.stringify(request), referrerPolicy: "strict-origin" };
    const response = await fetch("api/action", options);
    const isJson = response.headers.get("Content-Type") === "application/json";
    const reply = isJson ? await response.json() : { ok: false, message: await response.text() };
    toast(reply.message, reply.ok ? "good" : "bad");
    return reply;
  } catch {
    toast("The board did not answer, so this may or may not have been done.", "bad");
    return { ok: false };
  }
}

// Opens the dialog. Resolves to what the user entered, or to null if the user backs out.
function ask({ title, verb, text = "", isCode = false, input, option }) {
  const dialog = byId("dialog");
  const field = byId("dialog-input");
  byId("dialog-title").textContent = title;
  byId("dialog-yes").textContent = verb;
  Object.assign(byId("dialog-text"), { textContent: text, hidden: !text, className: isCode ? "code" : "" });
  Object.assign(field, { hidden: !input, required: false, value: "" }, input);
  byId("dialog-option").hidden = !option;
  byId("dialog-option").lastElementChild.textContent = option ?? "";
  byId("dialog-check").checked = true;
  dialog.showModal();
  dialog.scrollTop = 0;
  // The "close" event is not used, because it comes later, when the dialog may be asking the next question.
  return new Promise((resolve) => {
    dialog.onsubmit = ({ submitter }) => resolve(submitter.value ? { text: field.value, isChecked: byId("dialog-check").checked } : null);
    dialog.oncancel = () => resolve(null);
  });
}

const button = (label, onclick, style = "") => h("button", { type: "button", class: style, onclick }, label);
// A button that sends its action without asking first.
const actionButton = (label, action, subject) => button(label, () => send({ action, subject }));

// The end of an agent's last message, above the box that replies to it.
const lastMessage = (message) => message && h("div", { class: "message", tabindex: 0 }, h("p", {}, message));

// The box in which the user writes a nudge. gt types it as soon as that is safe.
function replyBox(subject) {
  const sendReply = async ({ currentTarget }) => {
    const field = currentTarget.previousElementSibling;
    const text = field.value;
    if (!text.trim() || field.readOnly) return field.focus();
    field.readOnly = true;
    const { ok } = await send({ action: "nudge", subject, text });
    field.readOnly = false;
    if (ok) drafts.set(subject, (field.value = ""));
  };
  const field = { rows: 1, placeholder: `Reply to ${subject}`, "aria-label": `Reply to ${subject}`, draft: drafts.get(subject), oninput: ({ target }) => drafts.set(subject, target.value) };
  return h("div", { class: "reply", key: "reply" }, h("textarea", field), button("Send", sendReply));
}

// The button for one option of a question. It asks first, because the page may change just as a finger comes down.
function answerButton(subject, { id, text, options, yes }, option) {
  const label = options[option - 1];
  const confirmAndSend = async () => {
    if (await ask({ title: `Answer ${subject} with “${label}”?`, verb: "Answer", text, isCode: true })) send({ action: "answer", subject, question: id, option });
  };
  return button(label, confirmAndSend, option === yes ? "primary" : "");
}

// The button that merges a worker's pull request. The gate is asked first, and again for the merge itself.
const mergeButton = (worker) =>
  Boolean(worker?.pr) &&
  !ENDED.includes(worker.status) &&
  button("Merge", async () => {
    const request = { subject: worker.rig, pr: worker.pr };
    const verdict = await send({ action: "preview_merge", ...request });
    if (!verdict.ok) return;
    byId("toast").hidden = true;
    const text = [worker.title, worker.waits_for && `It waits because ${worker.waits_for}.`, verdict.message].filter(Boolean).join("\n\n");
    if (await ask({ title: `Merge pull request ${worker.pr} of ${worker.rig}?`, verb: "Merge it", text })) send({ action: "merge", ...request });
  });

const restartButton = ({ address, runtime, adopted }) =>
  !adopted &&
  button("Restart", async () => {
    const option = runtime ? "Keep its conversation" : undefined;
    const answer = await ask({ title: `Restart ${address}?`, verb: "Restart", text: "Its processes are ended first.", option });
    if (answer) send({ action: "restart", subject: address, resume: answer.isChecked });
  });

const pauseButton = () =>
  button("Pause", async () => {
    const text = "Nothing is nudged, started, killed, claimed or merged until you resume.";
    const answer = await ask({ title: "Pause the town?", verb: "Pause", text, input: { placeholder: "Reason (optional)" } });
    if (answer) send({ action: "pause", text: answer.text });
  });

const cancelButton = (subject) =>
  button("Cancel", async () => {
    const text = "Its branch and pull request stay, and so does a worktree with work in it.";
    if (await ask({ title: `Cancel ${subject.replace("/", "#")}?`, verb: "Cancel it", text })) send({ action: "cancel", subject });
  });

const guardButton = (subject) =>
  button("Enable guard", async () => {
    const plan = await send({ action: "preview_guard", subject });
    if (!plan.ok) return;
    byId("toast").hidden = true;
    if (await ask({ title: `Protect ${subject} on GitHub?`, verb: "Add the rules", text: plan.message })) {
      send({ action: "enable_guard", subject });
    }
  });

