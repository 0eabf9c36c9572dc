// A place's card, drawn from the numbers that place_cards.py gives.
const WIDTH = 200, HEIGHT = 80;
const percent = (fraction) => `${Math.round(100 * fraction)}%`;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// The lines are the 10%, 50% and 90% quantiles, and then the fallen rain or the members.
function chart(top, encoded, limitMm) {
  const codes = [...atob(encoded)].map((letter) => letter.charCodeAt(0)), count = desk.chart_times;
  const lines = Array.from({ length: codes.length / count }, (_, line) =>
    codes.slice(line * count, (line + 1) * count).map((code, time) => `${WIDTH * time / (count - 1)},${HEIGHT * (1 - code / 255)}`));
  const [low, middle, high, ...others] = lines, limit = HEIGHT * (1 - limitMm / top);
  const more = limitMm
    ? `<polygon class="fallen" points="0,80 ${others[0].join(" ")} 200,80"/><polyline class="limit" points="0,${limit} 200,${limit}"/>`
    : others.map((member) => `<polyline class="member" points="${member.join(" ")}"/>`).join("");
  const holder = element("div");
  holder.innerHTML = `<svg viewBox="-34 -6 240 100" role="img" aria-label="${limitMm ? "Rain in the rule's window" : "Running total"}">
    <polygon class="band" points="${[...high, ...low.reverse()].join(" ")}"/>${more}
    <polyline class="middle" points="${middle.join(" ")}"/><polyline points="0,0 0,80 200,80" stroke="#8a94a0"/>
    <text x="-3" y="4" text-anchor="end">${top} mm</text><text y="92">now</text><text x="200" y="92" text-anchor="end">+${desk.last_min} min</text></svg>`;
  return holder.firstChild;
}

function panel(bold, heading, picture, notes) {
  const whole = element("div"), title = element("p");
  title.append(bold, heading);
  whole.append(title, picture, element("p", notes.filter(Boolean).join(" "), "note"));
  return whole;
}

function rulePanel([number, isHeld, chance, fallenMm, gapMin, aheadMin, top, encoded]) {
  const [level, mm, minutes, least] = desk.rules[number];
  const name = element("b", level, isHeld || aheadMin !== null ? "level" : "");
  name.style.setProperty("--level", desk.colours[level]);
  return panel(name, `: ${chance === null ? "unknown" : percent(chance)} for ${mm} mm in ${minutes} min`, chart(top, encoded, mm), [
    isHeld && "Held from an earlier nowcast.",
    aheadMin !== null && (aheadMin ? `Expected in ${aheadMin} min.` : "Met already."),
    `It warns from ${percent(least)}.`,
    fallenMm !== null && `${fallenMm.toFixed(1)} mm have fallen.`,
    gapMin && `${gapMin} min were not observed.`,
  ]);
}

function card(place) {
  const { rules, totals, chances, covered, chart: plume } = desk.places[place];
  const item = element("li"), charts = element("div", "", "charts");
  item.dataset.place = place;
  item.append(element("h3", place.slice(place.indexOf(" ") + 1)), charts);
  charts.append(...rules.map(rulePanel));
  if (totals) {
    const [low, middle, high] = totals.map((mm) => mm.toFixed(1));
    charts.append(panel(element("b", `${middle} mm`), `${desk.members ? ` (${low} to ${high})` : ""} to come`, chart(...plume), [
      ...chances.map(([mm, chance]) => `${percent(chance)} for ${mm} mm.`),
      covered < 0.995 && `The radar covers ${percent(covered)} of it.`,
    ]));
  } else charts.append(element("p", "No radar coverage, so no forecast."));
  return item;
}
