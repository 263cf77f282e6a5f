// The slice viewer of a group result. It works in millimetres, with the subject's left on the left.
"use strict";
{
  const PIXELS = 330;
  const backdrops = JSON.parse(document.getElementById("backdrops")?.textContent ?? "{}");
  const show = (value, digits) => (+value.toFixed(digits)).toString().replace("-", "−");

  const unpack = (volume) => {
    if (!volume) return null;
    volume.ready ??= (async () => {
      const packed = Uint8Array.from(atob(volume.data), (letter) => letter.charCodeAt(0));
      const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
      const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
      const count = bytes.length / 2;
      volume.values = new Int16Array(count).map((_, i) => bytes[i] | (bytes[count + i] << 8));
    })();
    return volume.ready;
  };

  const indices = (volume, [x, y, z]) =>
    volume.toIndex.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
  const voxel = ({ shape, values }, i, j, k) =>
    i < 0 || j < 0 || k < 0 || i >= shape[0] || j >= shape[1] || k >= shape[2]
      ? 0
      : values[i + shape[0] * (j + shape[1] * k)];
  const nearest = (volume, point) => voxel(volume, ...indices(volume, point).map(Math.round));
  const smooth = (volume, point) => {
    const [x, y, z] = indices(volume, point);
    const [i, j, k] = [Math.floor(x), Math.floor(y), Math.floor(z)];
    const mix = (a, b, share) => a + (b - a) * share;
    const row = (b, c) => mix(voxel(volume, i, b, c), voxel(volume, i + 1, b, c), x - i);
    const sheet = (c) => mix(row(j, c), row(j + 1, c), y - j);
    return mix(sheet(k), sheet(k + 1), z - k);
  };

  const nameOf = ({ atlas }, point) => {
    if (!atlas) return "No atlas is set for this space";
    return atlas.names[nearest(atlas, point) - 1] ?? "No region of the atlas";
  };

  const element = (name, properties, ...children) => {
    const made = Object.assign(document.createElement(name), properties);
    made.append(...children);
    return made;
  };

  const start = async (root) => {
    const result = JSON.parse(root.querySelector("script").textContent);
    const backdrop = backdrops[result.space];
    const { stat, passes, colors, limits } = result;
    await Promise.all([stat, passes, backdrop.anatomy, backdrop.atlas].map(unpack));
    const boxes = [result.box, backdrop.anatomy?.box ?? result.box];
    const low = [0, 1, 2].map((axis) => Math.min(...boxes.map((box) => box[0][axis])));
    const high = [0, 1, 2].map((axis) => Math.max(...boxes.map((box) => box[1][axis])));
    const step = Math.max(...high.map((v, axis) => v - low[axis])) / PIXELS;
    const decimals = step < 0.2 ? 1 : 0;
    const [choice, readout] = ["select", "output"].map((name) => root.querySelector(name));
    let cursor = result.point;

    const describe = (point) => {
      const value = nearest(stat, point) * stat.step;
      const survives = nearest(passes, point) & choice.value;
      const verdict = +choice.value ? (survives ? ", survives" : ", does not survive") : "";
      const about = value ? `${result.label} = ${show(value, 4)}${verdict}` : "no value";
      const place = point.map((v) => show(v, decimals)).join(", ");
      const region = element("b", { className: "region" }, nameOf(backdrop, point));
      readout.replaceChildren(`(${place}) mm: ${about}. `, region);
    };

    const planes = [0, 1, 2].map((axis) => {
      const [across, up] = [0, 1, 2].filter((other) => other !== axis);
      const [width, height] = [across, up].map((a) => Math.round((high[a] - low[a]) / step));
      const canvas = element("canvas", { width, height });
      const title = element("span");
      const [left, right] = [...(axis ? "LR" : "PA")].map((mark) => element("b", {}, mark));
      const heading = element("span", { style: "flex:1" }, left, title, right);
      const tiles = element("div", { className: "tiles" }, heading);
      const strip = element("div", { className: "strip", style: `flex:${width}` }, tiles, canvas);
      root.querySelector(".planes").append(strip);
      const pointAt = (column, row) => {
        const point = [...cursor];
        [point[across], point[up]] = [low[across] + column * step, high[up] - row * step];
        return point;
      };
      canvas.onpointerdown = canvas.onpointermove = (event) => {
        const scale = width / canvas.clientWidth;
        const exact = pointAt(event.offsetX * scale, event.offsetY * scale);
        const point = exact.map((v) => +v.toFixed(decimals));
        if (event.buttons) moveTo(point);
        else describe(point);
      };
      canvas.onpointerleave = () => describe(cursor);
      return { axis, across, up, canvas, title, pointAt };
    });

    const draw = ({ axis, across, up, canvas, title, pointAt }) => {
      const pen = canvas.getContext("2d");
      const image = pen.createImageData(canvas.width, canvas.height);
      const wanted = +choice.value;
      for (let row = 0, at = 0; row < canvas.height; row++) {
        for (let column = 0; column < canvas.width; column++, at += 4) {
          const point = pointAt(column + 0.5, row + 0.5);
          const value = nearest(stat, point) * stat.step;
          const gray = backdrop.anatomy ? 3.6 * smooth(backdrop.anatomy, point) : value && 110;
          const isShown = wanted ? nearest(passes, point) & wanted : value;
          const share = Math.min(Math.max((value - limits[0]) / (limits[1] - limits[0]), 0), 1);
          const color = isShown ? colors[Math.round(share * (colors.length - 1))] : null;
          for (let part = 0; part < 3; part++) image.data[at + part] = color ? color[part] : gray;
          image.data[at + 3] = 255;
        }
      }
      pen.putImageData(image, 0, 0);
      pen.fillStyle = "#3ddc8499";
      pen.fillRect((cursor[across] - low[across]) / step - 0.4, 0, 0.8, canvas.height);
      pen.fillRect(0, (high[up] - cursor[up]) / step - 0.4, canvas.width, 0.8);
      title.textContent = `${"xyz"[axis]} = ${show(cursor[axis], decimals)}`;
    };

    const moveTo = (point) => {
      cursor = point;
      planes.forEach(draw);
      describe(cursor);
      const isEmpty = choice.selectedOptions[0].dataset.count === "0";
      root.querySelector(".empty").textContent = isEmpty ? "No voxel survives." : "";
    };
    choice.onchange = () => moveTo(cursor);

    const [ramp, ends] = root.querySelector(".bar").children;
    ramp.style.background = `linear-gradient(to right,${colors.map((c) => `rgb(${c})`)})`;
    [show(limits[0], 2), result.label, show(limits[1], 2)].forEach((text, place) => {
      ends.children[place].textContent = text;
    });
    const rows = root.parentNode.querySelector("tbody")?.rows ?? [];
    result.peaks.forEach((peak, place) => {
      rows[place].classList.add("pointing");
      rows[place].onclick = () => moveTo(peak);
    });
    moveTo(cursor);
  };

  // A volume is unpacked only when its result is opened.
  for (const root of document.querySelectorAll(".viewer")) {
    let started;
    root.parentNode.ontoggle = () => {
      if (root.parentNode.open) started ??= start(root);
    };
    root.parentNode.ontoggle();
  }
}
