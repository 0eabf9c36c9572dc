const all = (selector) => [...document.querySelectorAll(selector)];
// What the reader has chosen outlives a refresh.
const chosen = { place: null, search: "", column: null, rising: false, zoom: 1, centre: [0.5, 0.5] };
const DRAG_PX = 5, DOUBLE_CLICK_MS = 350;
try { Object.assign(chosen, JSON.parse(sessionStorage.getItem(location.pathname))); } catch {}

function showAge() {
  const minutes = Math.floor((Date.now() - Date.parse(desk.issued)) / 60000);
  const isStale = desk.stale_min !== null && minutes > desk.stale_min;
  const age = minutes < 120 ? `${minutes} min` : `${Math.floor(minutes / 60)} h`;
  document.body.classList.toggle("stale", isStale);
  document.getElementById("age").textContent = isStale ? `Stale: by your clock, this nowcast is ${age} old.` : "";
}

function zoom(factor, centre = chosen.centre) {
  chosen.zoom = Math.min(Math.max(factor, 1), 32);
  for (const view of all(".view")) {
    view.firstElementChild.style.width = view.firstElementChild.style.height = `${100 * chosen.zoom}%`;
    view.scrollTo(centre[0] * view.scrollWidth - view.clientWidth / 2, centre[1] * view.scrollHeight - view.clientHeight / 2);
  }
  for (const bar of all(".bar")) bar.textContent = `${Number((desk.bar_km / chosen.zoom).toPrecision(2))} km`;
}

function centreOf(box, view) {
  const sheet = view.firstElementChild.getBoundingClientRect();
  return [(box.x + box.width / 2 - sheet.x) / sheet.width, (box.y + box.height / 2 - sheet.y) / sheet.height];
}

function select(place) {
  const places = all("tr[data-place]").map((row) => row.dataset.place);
  chosen.place = places.includes(place) ? place : places[0];
  document.querySelector(".plumes").replaceChildren(...(places.length > 6 ? [chosen.place] : places).map(card));
  for (const part of all("[data-place]")) part.classList.toggle("selected", part.dataset.place === chosen.place);
  const outline = document.querySelector(".frames path.selected"), mark = document.getElementById("chosen");
  mark.setAttribute("d", outline.getAttribute("d"));
  mark.classList.toggle("point", outline.matches(".point"));
  return outline;
}

const plainLetters = (text) => text.toLowerCase().normalize("NFD").replace(/\p{M}/gu, "")
  .replace(/[ßøłđæœı]/g, (letter) => ({ ß: "ss", ø: "o", ł: "l", đ: "d", æ: "ae", œ: "oe", ı: "i" })[letter]);

const ratePictures = desk.rates.map((source) => Object.assign(new Image(), { src: source }));
const pixel = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
let pointed = null;
function showRate() {
  let text = "";
  if (pointed) {
    const picture = ratePictures[lead.valueAsNumber], [x, y] = pointed.fractions;
    pixel.drawImage(picture, -Math.floor(x * picture.width), -Math.floor(y * picture.height));
    const rate = desk.readable[pixel.getImageData(0, 0, 1, 1).data[0]];
    text = (rate === undefined ? "no data" : `${rate} mm/h`) + (pointed.place ? `, ${pointed.place.replace(/^\w+ /, "")}` : "");
  }
  document.getElementById("pointed").textContent = text;
}

function arrange() {
  const rows = all("#places tbody tr"), wanted = plainLetters(chosen.search);
  const key = (row) => row.cells[chosen.column].dataset.value ?? row.cells[chosen.column].textContent;
  const compare = (a, b) => chosen.column ? key(a) - key(b) : key(a).localeCompare(key(b), undefined, { numeric: true });
  if (chosen.column !== null) rows.sort((a, b) => compare(a, b) * (chosen.rising ? 1 : -1));
  for (const row of rows) {
    row.hidden = !plainLetters(row.cells[0].textContent).includes(wanted);
    row.parentNode.append(row);
  }
  all("#places thead th").forEach((head, column) =>
    head.ariaSort = column !== chosen.column ? "none" : chosen.rising ? "ascending" : "descending");
}

const under = (event, view) => centreOf({ x: event.x, y: event.y, width: 0, height: 0 }, view);
const reveal = () => document.querySelector("li.selected").scrollIntoView({ block: "nearest" });
for (const view of all(".view")) {
  let pressed = null, waiting = null, before = null;
  const point = (event) => {
    if (view.closest(".frames")) pointed = { fractions: under(event, view), place: event.target.dataset.place };
    showRate();
  };
  view.onscroll = () => chosen.centre = centreOf(view.getBoundingClientRect(), view);
  view.onpointerdown = (event) => { pressed = event; point(event); };
  view.onmousemove = (event) => event.buttons ? view.scrollBy(-event.movementX, -event.movementY) : point(event);
  view.onmouseleave = () => { pointed = null; showRate(); };
  view.onclick = (event) => {
    if (event.detail > 1) return;
    const place = event.target.dataset.place;
    before = chosen.place;
    if (place && !(Math.hypot(event.x - pressed?.x, event.y - pressed?.y) > DRAG_PX))
      waiting = setTimeout(() => select(place), DOUBLE_CLICK_MS);
  };
  view.ondblclick = (event) => {
    clearTimeout(waiting);
    if (before && before !== chosen.place) select(before);
    zoom(2 * chosen.zoom, under(event, view));
  };
}
lead.addEventListener("shown", showRate);
for (const button of all("[data-zoom]")) button.onclick = () => zoom(chosen.zoom * button.dataset.zoom);
for (const row of all("tr[data-place]")) row.onclick = () => {
  const outline = select(row.dataset.place);
  zoom(chosen.zoom, centreOf(outline.getBoundingClientRect(), outline.closest(".view")));
  reveal();
};
all("#places thead button").forEach((button, column) => button.onclick = () => {
  chosen.rising = chosen.column === column ? !chosen.rising : column === 0;
  chosen.column = column;
  arrange();
});
for (const search of all("#search")) {
  search.value = chosen.search;
  search.oninput = () => { chosen.search = search.value; arrange(); };
  select(chosen.place);
  arrange();
}
zoom(chosen.zoom);
showAge();
setInterval(showAge, 5000);

// A control is known by its place, or else by its number among the others.
const controls = () => all("button, input").filter((control) => !control.closest("tbody"));
function renew() {
  const focused = document.activeElement;
  const focus = focused.closest("tr[data-place]")?.dataset.place ?? controls().indexOf(focused);
  const left = { playing: timer !== null, step: lead.valueAsNumber, focus, page: scrollY, table: all("#places")[0]?.scrollTop };
  try { sessionStorage.setItem(location.pathname, JSON.stringify({ ...chosen, left })); } catch {}
  history.scrollRestoration = "manual";
  location.reload();
}
if (chosen.left) {
  const { playing, step, focus, page, table } = chosen.left;
  lead.value = step;
  run(playing);
  show();
  (controls()[focus] ?? all("tr[data-place]").find((row) => row.dataset.place === focus)?.querySelector("button"))?.focus({ preventScroll: true });
  all("#places")[0]?.scrollTo(0, table);
  scrollTo(0, page);
}

async function lookForNews() {
  if (location.protocol === "file:") {  // which may not be fetched
    document.querySelector("iframe")?.remove();
    document.body.append(Object.assign(document.createElement("iframe"), { name: "probe", hidden: true, src: location.href }));
  } else {
    const text = await (await fetch(location.href, { cache: "no-cache" })).text();
    if (/"page-\d+"/.test(text) && !text.includes(`"${version}"`)) renew();
  }
}
addEventListener("message", (event) => event.source === document.querySelector("iframe")?.contentWindow && event.data !== version && renew());
if (desk.refreshes) setInterval(lookForNews, 30000);
