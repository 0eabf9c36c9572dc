const lead = document.getElementById("lead"), play = document.getElementById("play");
let timer = null;
function show() {
  document.getElementById("minutes").textContent = labels[lead.valueAsNumber];
  for (const map of document.querySelectorAll(".frames"))
    map.querySelectorAll("img").forEach((picture, step) => picture.hidden = step !== lead.valueAsNumber);
  lead.dispatchEvent(new Event("shown"));
}
function advance() {
  lead.value = (lead.valueAsNumber + 1) % (Number(lead.max) + 1);
  show();
}
function run(on) {
  clearInterval(timer);
  timer = on ? setInterval(advance, 450) : null;
  play.textContent = on ? "Pause" : "Play";
}
play.onclick = () => run(!timer);
lead.oninput = () => { run(false); show(); };
show();
run(!matchMedia("(prefers-reduced-motion: reduce)").matches);
