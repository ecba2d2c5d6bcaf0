// The sections on spending, with its chart of the last 24 hours, and on tasks.

const HOUR_MS = 3600 * 1000;
const HOURS_SHOWN = 25;
// The number of agents that get a colour of their own. The rest share one.
const SPENDERS_NAMED = 5;

const dollars = (amount) => `$${amount.toFixed(amount > 0 && amount < 0.01 ? 4 : 2)}`;
const tokens = (number) => `${new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 }).format(number)} tokens`;

// One stacked bar for each hour. The bars measure tokens if any model is unpriced, so that its use is not hidden.
function spendChart(entries, now) {
  const isPriced = entries.every(({ usd }) => usd !== null);
  const amountOf = (entry) => (isPriced ? entry.usd : entry.tokens);
  const label = isPriced ? dollars : tokens;
  const sum = (some) => some.reduce((total, entry) => total + amountOf(entry), 0);
  const spentBy = (agent) => sum(entries.filter((entry) => entry.agent === agent));
  const agents = [...new Set(entries.map(({ agent }) => agent))].map((agent) => [agent, spentBy(agent)]).sort(([, one], [, other]) => other - one);
  const named = agents.slice(0, SPENDERS_NAMED).map(([agent]) => agent);
  const groups = named.map((agent, place) => ({ name: agent, shade: `spender${place}`, entries: entries.filter((entry) => entry.agent === agent) }));
  const others = entries.filter(({ agent }) => !named.includes(agent));
  if (others.length) groups.push({ name: `${agents.length - named.length} more`, shade: "stopped", entries: others });

  const first = (Math.floor(now / HOUR_MS) - HOURS_SHOWN + 1) * HOUR_MS;
  const hours = Array.from({ length: HOURS_SHOWN }, (_, place) => first + place * HOUR_MS);
  const inHour = (some, hour) => sum(some.filter((entry) => entry.hour === hour));
  const peak = Math.max(...hours.map((hour) => inHour(entries, hour)));
  const bar = (hour, place) => {
    let top = 100;
    return groups.map(({ name, shade, entries }) => {
      const amount = inHour(entries, hour);
      const height = (amount / (peak || 1)) * 100;
      top -= height;
      const shape = { class: shade, x: place * 10 + 1, width: 8, y: top.toFixed(2), height: height.toFixed(2) };
      return amount > 0 && h("rect", shape, h("title", {}, `${name}, from ${clock(hour)}: ${label(amount)}`));
    });
  };
  const drawing = { class: "spend", viewBox: `0 0 ${HOURS_SHOWN * 10} 100`, preserveAspectRatio: "none", role: "img" };
  return [
    quiet(`At most ${label(peak)} in an hour`),
    h("svg", { ...drawing, "aria-label": "Spending in each of the last 24 hours" }, hours.map(bar)),
    h("div", { class: "axis" }, [0, 6, 12, 18, 24].map((place) => h("span", {}, clock(hours[place])))),
    h("p", { class: "legend" }, groups.map(({ name, shade, entries }) => h("span", { class: shade }, `${name} ${label(sum(entries))}`))),
  ];
}

function showUsage({ status: { usage }, usage: entries, now }) {
  if (!entries.length && !usage.budgets.length) return show("usage");
  const tone = { used_up: "bad", nearly_used: "doubtful" };
  const budget = ({ summary, stage }) => h("li", { class: tone[stage] ?? "" }, `Budget: ${summary}.`);
  const allowance = ({ summary }) => h("li", {}, `Subscription: ${summary}.`);
  show(
    "usage",
    heading("Usage"),
    h(
      "div",
      { class: "card usage" },
      h("p", {}, `The last 24 hours: ${usage.summary}.`),
      entries.length > 0 && spendChart(entries, now),
      h("ul", {}, usage.budgets.map(budget), usage.allowances.map(allowance)),
    ),
  );
}

function showTasks({ tasks }) {
  if (!tasks?.length) return show("tasks");
  const item = ({ id, agent, text, status, tone, facts, note, result, commits }) =>
    h(
      "li",
      { key: `task ${id}`, "data-task": id },
      h(
        "details",
        {},
        h("summary", {}, badge(status, tone), ` ${id}. ${text.split("\n")[0].slice(0, 120)} `, h("span", { class: "quiet" }, [agent, facts].filter(Boolean).join(", ")), note && quiet(note)),
        h("pre", {}, [text, result].filter(Boolean).join("\n\n")),
        h("ul", { class: "work" }, commits.map(commitView)),
      ),
    );
  show("tasks", heading("Tasks"), h("ul", { class: "card list" }, tasks.map(item)));
}
