// On a touch screen a drag must scroll the page, not zoom a chart.
const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
const places = document.querySelectorAll(".chart");
const resized = new ResizeObserver((entries) => entries.forEach(({ target }) => Plotly.Plots.resize(target)));

// Plotly lets the labels of an axis run into each other, so one that touches the last is hidden.
function thinTicks(place) {
  place.querySelectorAll(".xaxislayer-above, .yaxislayer-above").forEach((axis) => {
    const kept = [];
    axis.querySelectorAll("text").forEach((text) => {
      const box = text.getBoundingClientRect(), tilted = /rotate\(-?[1-9]/.test(text.getAttribute("transform"));
      const touches = (other) => box.left < other.right + 4 && other.left < box.right + 4 && box.top < other.bottom - 2 && other.top < box.bottom - 2;
      const hidden = !tilted && kept.some(touches);
      text.style.visibility = hidden ? "hidden" : "";
      if (!hidden) kept.push(box);
    });
  });
}

charts.forEach(({ data, layout }, number) => {
  // The height is the box's, since a resize drops the one in the layout.
  const { height, ...rest } = layout;
  Plotly.newPlot(places[number], data, { ...rest, dragmode }, { displayModeBar: false, showTips: false })
    .then((place) => {
      thinTicks(place);
      place.on("plotly_afterplot", () => thinTicks(place));
      resized.observe(place);
    });
});

// Paper has nothing to click on, and a chart needs a view box to be scaled.
let opened = [];
addEventListener("beforeprint", () => {
  opened = [...document.querySelectorAll("details:not([open])")];
  opened.forEach((details) => (details.open = true));
  document.querySelectorAll(".main-svg").forEach((svg) => {
    svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
  });
});
addEventListener("afterprint", () => {
  opened.forEach((details) => (details.open = false));
  document.querySelectorAll(".main-svg").forEach((svg) => svg.removeAttribute("viewBox"));
});
