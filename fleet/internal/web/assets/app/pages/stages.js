// The stages of a campaign, each against its gates.
import {bar, figureParts, legend} from '../lib/charts.js';
import {h} from '../lib/dom.js';
import {badge, campaignStates, count, days, percent, time} from '../lib/format.js';

const standings = {...campaignStates, passed: ['Passed', 'good'], ahead: ['Not begun'], canceled: ['Stopped', 'bad']};

export const filterNames = {claims: 'Claims', units: 'Units', tags: 'Tags', businessUsers: 'Business users'};

export const filterWords = filter =>
  Object.entries(filter ?? {}).map(([name, list]) => `${filterNames[name]}: ${list.join(', ')}`).join('; ');

function gates({rules, figures: f, started, reached}) {
  const gate = (name, part, tone, limit) =>
    h('div', null, h('dt', null, name),
      h('dd', null, started && h('strong', {class: tone}, percent(part, f.total), ' '), h('small', null, limit)));
  const failures = (name, n, most) => gate(name, n, n * 100 > f.total * most && 'bad', most < 100 ? `at most ${most}%` : 'no limit');
  const until = reached && rules.soakDays > 0 && Date.parse(reached) + rules.soakDays * 86400e3;
  return h('dl.gates', null,
    gate('Reported', f.installed + f.installFailed, reached && 'good', `at least ${rules.minReached}%`),
    h('div', null, h('dt', null, until ? 'Soak until' : 'Soak'),
      h('dd', null, until ? time(until) : h('small', null, rules.soakDays ? days(rules.soakDays) : 'none'))),
    failures('Failed to install', f.installFailed, rules.maxInstallFailures), failures('Failed to run', f.runFailed, rules.maxRunFailures));
}

function stage(k, s) {
  const current = s.number === k.stage, parts = figureParts(s.figures), n = s.started ? s.figures.total : s.maxUnits;
  const standing = current ? k.state : s.number < k.stage ? 'passed' : 'ahead';
  return h('section.card.stack.tight.stage', {'data-key': s.number, class: standing === 'started' && 'current'},
    h('div.row.spread', null,
      h('h2', null, `Stage ${s.number} `, h('small', null, `${s.rules.percent}%`, n > 0 && ` · ${count(n, 'unit')}`)),
      badge(standings, standing)),
    bar(parts, s.figures.total),
    s.figures.total > 0 ? legend(parts, part => `campaigns/${k.id}/units?stage=${s.number}&state=${part.state}`)
      : h('small', null, s.started ? 'It has no unit.' : k.ended ? 'No unit was picked.' : 'Its units are picked when it begins.'),
    s.rules.filter && h('small', null, filterWords(s.rules.filter)),
    gates(s));
}

export const stages = k => h('div.columns', null, k.stages.map(s => stage(k, s)));
