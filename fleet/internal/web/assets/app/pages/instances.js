// The claims that have a service, and how it is given and taken.
import {post} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {badge, choices, presence, statuses, touched} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {link, section} from '../lib/parts.js';
import {may} from '../lib/session.js';
import {claimColumn, claimColumns, unitColumn, unitFilters} from './claims.js';

export const stateColumns = [
  {label: 'Tag', sort: 'tag', cell: i => i.tag},
  {label: 'Installed', sort: 'installed', cell: i => i.installed},
  {label: 'Desired', cell: i => i.desired && link(`campaigns/${i.campaignId}`, i.desired)},
  {label: 'Status', sort: 'status', cell: i => [badge(statuses, i.status), i.status.endsWith('failed') && h('small', null, i.detail)]},
];

export const instanceGrid = async (service, {filters = [], more = [], ...rest}) => grid({
  path: '/instances',
  fixed: {serviceId: service.id},
  search: 'Search claims and units',
  nothing: 'No claim has this service yet. Install it on some, or add a subscription.',
  filters: [
    ...filters, {name: 'installed', label: 'Version'}, {name: 'status', label: 'Any status', choices: choices(statuses)},
    ...await unitFilters(),
  ],
  columns: [claimColumn, unitColumn, {label: 'Presence', cell: presence}, ...stateColumns, ...more],
  ...rest,
});

// changeClaims asks before a change to a selection. call takes the selection and the form's values, and returns a count.
export const changeClaims = (selection, done, {call, will, ...form}) => ask({
  ...form,
  reach: async values => [h('strong', null, touched(await call({...selection, dryRun: true}, values))), will],
  async run(values) {
    const n = await call(selection, values);
    done?.();
    return `Done for ${touched(n)}`;
  },
});

export const removeService = (service, selection, done) => changeClaims(selection, done, {
  title: `Remove ${service.name}`, submit: 'Remove', danger: true, call: chosen => post(`/services/${service.id}/remove`, chosen),
  will: 'will lose it. It is uninstalled from each unit where no other claim has it.',
});

export const instances = async service => [
  section('Claims', `Those that have ${service.name}, and how their last update stands.`),
  await instanceGrid(service, {
    bulk: may.provider && [['Remove service', (selection, done) => removeService(service, selection, done), 'danger']],
  }),
];

export const install = async service => [
  section('Install', 'Pick claims to give the service to. Any that has it already, or whose OEM does not allow it, is passed over.'),
  grid({
    path: '/claims', search: 'Search claims and units', filters: await unitFilters(), columns: claimColumns,
    nothing: 'No partner has a claim yet.',
    bulk: [['Install service', (selection, done) => changeClaims(selection, done, {
      title: `Install ${service.name}`, submit: 'Install', call: chosen => post(`/services/${service.id}/install`, chosen),
      will: 'will get the released version, or join the running campaign.',
    }), 'primary']],
  }),
];
