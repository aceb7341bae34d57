// The page is a function of the user's choices and of what the service last said.

import { choices, settle } from "./core/choices.js";
import { h, render } from "./core/dom.js";
import { onRedraw } from "./core/redraw.js";
import { anythingLoading } from "./core/resources.js";
import { service, watchService } from "./core/service.js";
import { chosenStudy } from "./study/answers.js";
import { studyView } from "./study/view.js";
import { header } from "./views/header.js";
import { healthView } from "./views/health.js";
import { banner, obstacle } from "./views/notices.js";
import { compareView, mapView } from "./views/streets.js";
import { vehicleView } from "./views/vehicle.js";

const VIEWS = {
  map: { label: "Map", show: mapView },
  compare: { label: "Compare", show: compareView },
  vehicle: { label: "Vehicle", show: vehicleView },
  health: { label: "Health", show: healthView, withoutRun: true },
};

onRedraw(() => {
  const name = Object.hasOwn(VIEWS, choices.view) ? choices.view : "map";
  const study = name === "compare" ? chosenStudy() : null;
  const view = study === null ? VIEWS[name] : { show: () => studyView(study), withoutRun: true };
  const content = obstacle(view.withoutRun) ?? view.show(service.run);
  settle({
    study,
    ...(study === null && { variant: null, period: null }),
    run: choices.follow ? null : service.run?.name,
    base: name === "compare" && study === null ? service.base?.name : null,
  });
  const subject = study ?? service.run?.name;
  document.title = subject ? `${subject} · streamsvc` : "streamsvc";
  render(
    document.getElementById("app"),
    header(VIEWS, name),
    banner(),
    h("main", { key: name, class: anythingLoading() && "busy" }, content),
  );
});
watchService();
