import {all, get, put} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {ofOEM, ownerField} from '../lib/fields.js';
import {actionStates, badge, campaignStates, choices, kinds, nameOf, number, time, verdicts} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {live} from '../lib/live.js';
import {button, heading, link, notice, tabs} from '../lib/parts.js';
import {may, sees} from '../lib/session.js';
import {unitLink} from './claims.js';
import {stages} from './stages.js';
import {statistic} from './statistic.js';
import {steerButtons} from './steer.js';

const setSchedule = async (k, schedules) => ask({
  title: 'Schedule for this campaign',
  about: 'The OEM’s units download at once, and install within these hours.',
  fields: [
    await ownerField('oem'),
    ofOEM('scheduleId', 'Schedule', schedules, {none: 'None of its own', value: k.schedules?.[0].scheduleId}),
  ],
  submit: 'Save',
  run: values => put(`/campaigns/${k.id}/schedule`, {...values, scheduleId: values.scheduleId ?? 0}).then(() => 'The schedule is saved'),
});

const head = (k, schedules) => [
  heading({
    title: `${k.service} ${k.version}`,
    parent: [link('campaigns', 'Campaigns'), ` / No. ${k.id}`],
    badges: badge(campaignStates, k.state),
    about: [
      `${kinds[k.kind][0]} update of `, link(`services/${k.serviceId}`, k.service), k.tag && ` for the tag ${k.tag}`,
      k.businessUserId && ' for one business user', k.startAt && [k.stage ? ' · started ' : ' · starts ', time(k.startAt)],
      k.ended && [' · ended ', time(k.ended)],
      k.schedules && ` · schedule ${k.schedules.map(s => nameOf(schedules, s.scheduleId)).join(', ')}`,
    ],
    actions: [
      k.kind === 'manual' && sees.provider && h('a.button', {href: `/app/services/${k.serviceId}/custom/${k.id}`}, 'Its claims'),
      may.oem && k.state !== 'canceled' && button('Set schedule', () => setSchedule(k, schedules)),
      may.provider && steerButtons(k),
    ],
  }),
  k.reason && notice(campaignStates[k.state][1] ?? 'idle', k.reason),
  stages(k),
];

const figure = (label, name) => ({label, cell: d => d.figures.total > 0 && number(d.figures[name])});

const decisions = k => grid({
  path: `/campaigns/${k.id}/decisions`, search: null, poll: true, nothing: 'Nothing has been decided yet.',
  columns: [
    {label: 'Decision', cell: d => badge(verdicts, d.verdict)},
    {label: 'Why', cell: d => [d.reason, h('small', null, time(d.at), ` · stage ${d.stage} · by ${d.actor}`)]},
    figure('Units', 'total'), figure('Installed', 'installed'), figure('Install failures', 'installFailed'),
    figure('Run failures', 'runFailed'),
  ],
});

export const actionColumns = [
  {label: 'State', sort: 'state', cell: a => badge(actionStates, a.runFailed && a.state === 'succeeded' ? 'run-failed' : a.state)},
  {label: 'Message', cell: a => a.detail},
  {label: 'Updated', sort: 'updated', cell: a => time(a.updated)},
];

const units = (state, nothing) => k => grid({
  path: '/actions', fixed: {campaignId: k.id}, poll: true, search: 'Search units', nothing,
  filters: [{name: 'state', ...state}, {name: 'stage', label: 'Any stage', choices: k.stages.map(s => [s.number, `Stage ${s.number}`])}],
  columns: [{label: 'Unit', sort: 'unit', cell: unitLink}, {label: 'Stage', sort: 'stage', cell: a => a.stage}, ...actionColumns],
});

export async function campaign(id, tab) {
  const [k, schedules] = await Promise.all([get(`/campaigns/${id}`), sees.oem ? all('/schedules') : []]);
  const states = choices(actionStates), failures = states.filter(([state]) => state.endsWith('failed'));
  return [
    live(() => get(`/campaigns/${id}`), now => head(now, schedules)),
    await tabs(`campaigns/${id}`, tab, [
      sees.provider && ['decisions', 'Decisions', decisions],
      ['units', 'Units', units({label: 'Any state', choices: states}, 'No unit has been picked yet.')],
      ['failed', 'Failed units', units({label: 'Failure', choices: failures, initial: 'failed'}, 'No unit has failed in this way.')],
      ['statistic', 'Service Statistic', () => statistic({id: k.serviceId})],
    ], k),
  ];
}
