// The page's buttons and dialogs. An action that cannot be undone asks for confirmation first.

const token = new URLSearchParams(location.search).get("token");
const TOAST_MS = 8000;
// The text of each agent's last nudge that failed, so that the user need not type it again.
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
function ask({ title, verb, text = "", input, option }) {
  const dialog = byId("dialog");
  const field = byId("dialog-input");
  byId("dialog-title").textContent = title;
  byId("dialog-yes").textContent = verb;
  Object.assign(byId("dialog-text"), { textContent: text, hidden: !text });
  Object.assign(field, { hidden: !input, required: false, value: "" }, input);
  byId("dialog-option").hidden = !option;
  byId("dialog-option").lastElementChild.textContent = option ?? "";
  byId("dialog-check").checked = true;
  dialog.showModal();
  // The "close" event is not used, because it comes later, when the dialog may be asking the next question.
  return new Promise((resolve) => {
    dialog.onsubmit = ({ submitter }) => resolve(submitter.value ? { text: field.value, isChecked: byId("dialog-check").checked } : null);
    dialog.oncancel = () => resolve(null);
  });
}

const button = (label, onclick, style = "") => h("button", { type: "button", class: style, onclick }, label);
// A button that sends its action without asking first.
const actionButton = (label, action, subject) => button(label, () => send({ action, subject }));

const nudgeButton = (subject) =>
  button("Nudge", async () => {
    const input = { required: true, placeholder: "gt types your message as soon as it is safe to do so.", value: drafts.get(subject) ?? "" };
    const answer = await ask({ title: `Nudge ${subject}`, verb: "Send", input });
    if (!answer) return;
    const reply = await send({ action: "nudge", subject, text: answer.text });
    drafts.set(subject, reply.ok ? "" : answer.text);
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

