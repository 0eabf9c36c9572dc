const all = (selector) => [...document.querySelectorAll(selector)];
// What the reader has chosen outlives a refresh.
const chosen = { place: null, search: "", column: null, rising: false, zoom: 1, centre: [0.5, 0.5] };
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
  chosen.place = place;
  for (const part of all("[data-place]")) part.classList.toggle("selected", part.dataset.place === place);
}

function arrange() {
  const rows = all("#places tbody tr"), wanted = chosen.search.toLowerCase();
  const key = (row) => row.cells[chosen.column].dataset.value ?? row.cells[chosen.column].textContent;
  const compare = (a, b) => chosen.column ? key(a) - key(b) : key(a).localeCompare(key(b), undefined, { numeric: true });
  if (chosen.column !== null) rows.sort((a, b) => compare(a, b) * (chosen.rising ? 1 : -1));
  for (const row of rows) {
    row.hidden = !row.cells[0].textContent.toLowerCase().includes(wanted);
    row.parentNode.append(row);
  }
  all("#places thead th").forEach((head, column) =>
    head.ariaSort = column !== chosen.column ? "none" : chosen.rising ? "ascending" : "descending");
}

for (const view of all(".view")) {
  view.onscroll = () => chosen.centre = centreOf(view.getBoundingClientRect(), view);
  view.ondblclick = (event) => zoom(2 * chosen.zoom, centreOf({ x: event.x, y: event.y, width: 0, height: 0 }, view));
  view.onmousemove = (event) => event.buttons && view.scrollBy(-event.movementX, -event.movementY);
}
for (const button of all("[data-zoom]")) button.onclick = () => zoom(chosen.zoom * button.dataset.zoom);
for (const part of all("path[data-place], tr[data-place]")) part.onclick = () => {
  select(part.dataset.place);
  const outline = document.querySelector(".frames path.selected");
  if (part.matches("tr")) zoom(chosen.zoom, centreOf(outline.getBoundingClientRect(), outline.closest(".view")));
  document.querySelector("li.selected").scrollIntoView({ block: "nearest" });
};
all("#places thead button").forEach((button, column) => button.onclick = () => {
  chosen.rising = chosen.column === column ? !chosen.rising : column === 0;
  chosen.column = column;
  arrange();
});
for (const search of all("#search")) {
  search.value = chosen.search;
  search.oninput = () => { chosen.search = search.value; arrange(); };
  select(chosen.place ?? document.querySelector("tr[data-place]").dataset.place);
  arrange();
}
zoom(chosen.zoom);
showAge();
setInterval(showAge, 5000);
if (desk.refreshes) setTimeout(() => {
  try { sessionStorage.setItem(location.pathname, JSON.stringify(chosen)); } catch {}
  location.reload();
}, 30000);
