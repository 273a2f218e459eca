// What an operator can do to a campaign.
import {post} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {count} from '../lib/format.js';
import {button} from '../lib/parts.js';
import {reachWords} from './updates.js';

const units = (words, more) => r => [h('strong', null, `${count(r.units, 'unit')} ${words}.`), more];

const steps = {
  start: {label: 'Start now', style: 'primary', from: ['new'], reach: reachWords},
  resume: {label: 'Resume', style: 'primary', from: ['paused'], reach: units('will be served again', 'Later stages follow as planned.')},
  pause: {label: 'Pause', from: ['started'], reach: units('will be held back', 'Those that have begun go on. No later stage begins.')},
  retry: {label: 'Retry failed units', from: ['started', 'paused', 'finished', 'canceled'], reach: units('will be tried again')},
  cancel: {
    label: 'Cancel campaign', style: 'danger', from: ['new', 'started', 'paused', 'finished'],
    reach: units('will have the update withdrawn', 'No other unit gets it. What is installed stays; to undo that, roll back.'),
  },
};

export function steer(k, step, after) {
  const {label, style, reach} = steps[step], path = `/campaigns/${k.id}/${step}`;
  ask({
    title: `${label}: ${k.service} ${k.version}`, submit: label, danger: style === 'danger',
    reach: () => post(`${path}?dryRun=true`).then(reach),
    run: () => post(path).then(after),
  });
}

export function steerButtons(k) {
  const failed = k.stages.some(stage => stage.figures.installFailed);
  return Object.entries(steps).filter(([step, {from}]) => from.includes(k.state) && (step !== 'retry' || failed))
    .map(([step, {label, style}]) => button(label, () => steer(k, step), style));
}
