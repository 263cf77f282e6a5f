// The viewer of a group result: on slices, with the subject's left on the left, or on the cortex.
"use strict";
{
  const PIXELS = 330;
  const CURSOR = "#3ddc8499";
  const NO_REGION = "No region of the atlas";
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
    return atlas.names[nearest(atlas, point) - 1] ?? NO_REGION;
  };

  const element = (name, properties, ...children) => {
    const made = Object.assign(document.createElement(name), properties);
    made.append(...children);
    return made;
  };

  const heading = (title, [left, right], share) =>
    element("span", { style: `flex:${share}` }, element("b", {}, left), title, element("b", {}, right));

  const colorOf = ({ colors, limits }, value) => {
    const share = Math.min(Math.max((value - limits[0]) / (limits[1] - limits[0]), 0), 1);
    return colors[Math.round(share * (colors.length - 1))];
  };

  // Each kind of view returns how to go to a place in it, and how to draw it again.
  const startSlices = async (root, result, backdrop, choice, tell) => {
    const { stat, passes } = result;
    await Promise.all([stat, passes, backdrop.anatomy, backdrop.atlas].map(unpack));
    const boxes = [result.box, backdrop.anatomy?.box ?? result.box];
    const low = [0, 1, 2].map((axis) => Math.min(...boxes.map((box) => box[0][axis])));
    const high = [0, 1, 2].map((axis) => Math.max(...boxes.map((box) => box[1][axis])));
    const step = Math.max(...high.map((v, axis) => v - low[axis])) / PIXELS;
    const decimals = step < 0.2 ? 1 : 0;
    let cursor = result.point;

    const describe = (point) => {
      const place = `(${point.map((v) => show(v, decimals)).join(", ")}) mm`;
      tell(place, nearest(stat, point) * stat.step, nearest(passes, point), nameOf(backdrop, point));
    };

    const planes = [0, 1, 2].map((axis) => {
      const [across, up] = [0, 1, 2].filter((other) => other !== axis);
      const [width, height] = [across, up].map((a) => Math.round((high[a] - low[a]) / step));
      const canvas = element("canvas", { width, height });
      const title = element("span");
      const tiles = element("div", { className: "tiles" }, heading(title, axis ? "LR" : "PA", 1));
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
          const color = isShown ? colorOf(result, value) : null;
          for (let part = 0; part < 3; part++) image.data[at + part] = color ? color[part] : gray;
          image.data[at + 3] = 255;
        }
      }
      pen.putImageData(image, 0, 0);
      pen.fillStyle = CURSOR;
      pen.fillRect((cursor[across] - low[across]) / step - 0.4, 0, 0.8, canvas.height);
      pen.fillRect(0, (high[up] - cursor[up]) / step - 0.4, canvas.width, 0.8);
      title.textContent = `${"xyz"[axis]} = ${show(cursor[axis], decimals)}`;
    };

    const moveTo = (point) => {
      cursor = point;
      planes.forEach(draw);
      describe(cursor);
    };
    return { moveTo, refresh: () => moveTo(cursor) };
  };

  const startCortex = async (root, result, { rows, parts, atlas }, choice, tell) => {
    const { stat, passes } = result.vertices;
    const layers = rows.flatMap((row) => [row.high, row.low, row.light, row.gray]);
    await Promise.all([stat, passes, atlas, ...layers].map(unpack));
    // Vertices are numbered through both hemispheres here; a pixel without one is negative.
    const vertexAt = (row, pixel) => row.high.values[pixel] * 2 ** 15 + row.low.values[pixel];
    const numberOf = ({ part, vertex }) => vertex + (part === parts[0][0] ? 0 : parts[0][1]);
    const first = result.peaks.find((peak) => peak.part);
    let cursor = first ? numberOf(first) : -1;

    const describe = (vertex) => {
      if (!(vertex >= 0)) return;
      const isFirst = vertex < parts[0][1];
      const place = `Vertex ${isFirst ? vertex : vertex - parts[0][1]} of the ${parts[+!isFirst][0]}`;
      const region = atlas ? (atlas.names[atlas.values[vertex] - 1] ?? NO_REGION) : "";
      tell(place, stat.values[vertex] * stat.step, passes.values[vertex], region);
    };

    const canvases = rows.map((row) => {
      const [width, height] = row.size;
      const canvas = element("canvas", { width, height });
      const tiles = row.tiles.map(([title, sides, share]) => heading(title, sides, share));
      const style = `max-width:${width}px;margin:auto`;
      const titles = element("div", { className: "tiles" }, ...tiles);
      root.querySelector(".cortex").append(element("div", { className: "strip", style }, titles, canvas));
      canvas.onpointerdown = canvas.onpointermove = (event) => {
        const [x, y] = [event.offsetX, event.offsetY].map((v) => Math.floor((v * width) / canvas.clientWidth));
        const vertex = vertexAt(row, x + width * y);
        if (event.buttons && vertex >= 0) moveTo(vertex);
        else describe(vertex);
      };
      canvas.onpointerleave = () => describe(cursor);
      return canvas;
    });

    const draw = (row, place) => {
      const pen = canvases[place].getContext("2d");
      const [[width, height], wanted, marked] = [row.size, +choice.value, []];
      const image = pen.createImageData(width, height);
      for (let pixel = 0; pixel < width * height; pixel++) {
        const vertex = vertexAt(row, pixel);
        image.data[4 * pixel + 3] = 255;
        if (vertex < 0) continue;
        if (vertex === cursor) marked.push([pixel % width, Math.floor(pixel / width)]);
        const isShown = wanted ? passes.values[vertex] & wanted : stat.values[vertex];
        const color = isShown ? colorOf(result, stat.values[vertex] * stat.step) : null;
        const [gray, light] = [3.4 * row.gray.values[pixel], row.light.values[pixel] / 63];
        for (let part = 0; part < 3; part++) image.data[4 * pixel + part] = light * (color ? color[part] : gray);
      }
      pen.putImageData(image, 0, 0);
      Object.assign(pen, { strokeStyle: CURSOR, lineWidth: 2 });
      let left = 0;
      for (const [, , share] of row.tiles) {
        const own = marked.filter(([x]) => x >= left && x < left + share);
        const [x, y] = [0, 1].map((axis) => own.reduce((sum, at) => sum + at[axis], 0) / own.length);
        if (own.length) pen.strokeRect(x - 6, y - 6, 13, 13);
        left += share;
      }
    };

    const moveTo = (vertex) => {
      cursor = vertex;
      rows.forEach(draw);
      describe(cursor);
    };
    return { moveTo: (peak) => moveTo(numberOf(peak)), refresh: () => moveTo(cursor) };
  };

  const start = async (root) => {
    const result = JSON.parse(root.querySelector("script").textContent);
    const { colors, limits, label, peaks } = result;
    const backdrop = backdrops[result.space];
    const [choice, readout] = ["select", "output"].map((name) => root.querySelector(name));
    const tell = (place, value, passes, region) => {
      const verdict = +choice.value ? (passes & choice.value ? ", survives" : ", does not survive") : "";
      const about = value ? `${label} = ${show(value, 4)}${verdict}` : "no value";
      readout.replaceChildren(`${place}: ${about}. `, element("b", { className: "region" }, region));
    };
    const slices = result.stat && (await startSlices(root, result, backdrop, choice, tell));
    const cortex = result.vertices && (await startCortex(root, result, backdrop.cortex, choice, tell));
    choice.onchange = () => {
      // The last to be drawn has the readout.
      for (const view of peaks[0]?.part ? [slices, cortex] : [cortex, slices]) view?.refresh();
      const isEmpty = choice.selectedOptions[0].dataset.count === "0";
      const words = cortex ? "Nothing survives." : "No voxel survives.";
      root.querySelector(".empty").textContent = isEmpty ? words : "";
    };

    const [ramp, ends] = root.querySelector(".bar").children;
    ramp.style.background = `linear-gradient(to right,${colors.map((c) => `rgb(${c})`)})`;
    [show(limits[0], 2), label, show(limits[1], 2)].forEach((text, place) => {
      ends.children[place].textContent = text;
    });
    const rows = root.parentNode.querySelector("tbody")?.rows ?? [];
    peaks.forEach((peak, place) => {
      rows[place].classList.add("pointing");
      rows[place].onclick = () => (peak.part ? cortex : slices).moveTo(peak);
    });
    choice.onchange();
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
